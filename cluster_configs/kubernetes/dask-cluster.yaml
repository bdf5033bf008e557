# Set the image to one built from the Dockerfile beside this, from the same checkout as the client.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: annforge  # each job adds a suffix of its own, here and in the selector below
spec:
  worker:
    replicas: 8
    spec:
      containers:
        - name: worker
          image: annforge
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "16", --memory-limit, 60GiB, --no-dashboard]
          env:  # tasks return only summaries, so there is nothing to spill or to pause for
            - {name: DASK_DISTRIBUTED__WORKER__MEMORY__TARGET, value: "False"}
            - {name: DASK_DISTRIBUTED__WORKER__MEMORY__SPILL, value: "False"}
            - {name: DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE, value: "False"}
          envFrom:
            - secretRef: {name: annforge-storage, optional: true}  # AWS_ACCESS_KEY_ID and its like
          resources:
            limits: {cpu: "16", memory: 64Gi}  # for a GPU, add nvidia.com/gpu: "1"
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: annforge
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 5
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: annforge
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
