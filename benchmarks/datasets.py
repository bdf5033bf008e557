"""Makes the real benchmark sets, once, in a cache outside the checkout: OUT_DIR NAME.

Each becomes OUT_DIR/NAME/{base,queries}.npy. The sources are Debian packages, which this
installs (so the first run needs root), and two models from Hugging Face.
"""

import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np

PACKAGES = "numpy opencv-python-headless onnxruntime tokenizers<1 huggingface_hub safetensors"
N_QUERIES = 2_000


def debian_files(*packages: str) -> list[Path]:
    """Install the packages and list their regular files."""
    if subprocess.run(["dpkg", "-s", *packages], capture_output=True).returncode:
        subprocess.run(["apt-get", "update", "-qq"], check=True)
        subprocess.run(
            ["apt-get", "install", "-yqq", "--no-install-recommends", *packages], check=True
        )
    listed = subprocess.check_output(["dpkg", "-L", *packages], text=True).splitlines()
    return sorted(p for p in map(Path, listed) if p.is_file() and not p.is_symlink())


def split(rows: np.ndarray, n_base: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Draw queries at random; the base keeps the source's order, so neighbouring rows are alike."""
    order = np.random.default_rng(0).permutation(len(rows))
    return rows[np.sort(order[N_QUERIES:][:n_base])], rows[order[:N_QUERIES]]


def fashion() -> tuple[np.ndarray, np.ndarray]:
    """Fashion-MNIST (Zalando Research): 60,000 x 784 uint8."""
    files = {p.name: p for p in debian_files("dataset-fashion-mnist")}

    def images(name: str) -> np.ndarray:
        raw = gzip.decompress(files[f"{name}-images-idx3-ubyte.gz"].read_bytes())
        return np.frombuffer(raw, np.uint8, offset=16).reshape(-1, 784)

    return images("train"), images("t10k")[:N_QUERIES]


def sift_descriptors(files: list[Path], per_image: int) -> np.ndarray:
    import cv2

    detector = cv2.SIFT_create(nfeatures=per_image, contrastThreshold=0.004)
    largest: dict[Path, Path] = {}  # a wallpaper ships in several sizes
    for path in sorted(files, key=lambda p: p.stat().st_size):
        if path.suffix in (".jpg", ".png") and "screenshot" not in path.name:
            sized = path.parent.name.startswith("images")
            largest[path.parent.parent if sized else path.with_name(path.stem.split("_")[0])] = path
    found = []
    for path in sorted(largest.values()):
        image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
        scale = min(1.0, 3200 / max(image.shape))
        image = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        descriptors = detector.detectAndCompute(image, None)[1]
        if descriptors is not None:
            found.append(descriptors.astype(np.uint8))
    return np.concatenate(found)


def sift() -> tuple[np.ndarray, np.ndarray]:
    """SIFT descriptors of the KDE and MATE wallpapers: about 908,000 x 128 uint8."""
    files = debian_files("plasma-workspace-wallpapers", "mate-backgrounds")
    return split(sift_descriptors(files, per_image=60_000))


def embed(texts: list[str]) -> np.ndarray:
    """Unit-length all-MiniLM-L6-v2 sentence embeddings."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    repo = "Xenova/all-MiniLM-L6-v2"
    model = onnxruntime.InferenceSession(hf_hub_download(repo, "onnx/model_quantized.onnx"))
    tokenizer = Tokenizer.from_file(hf_hub_download(repo, "tokenizer.json"))
    tokens = [[t for t in tokenizer.encode(text).ids if t][:32] for text in texts]
    lengths = np.array([len(t) for t in tokens])
    out = np.empty((len(texts), 384), np.float32)
    for length in np.unique(lengths):  # equal lengths need no padding
        same = np.flatnonzero(lengths == length)
        for rows in np.array_split(same, -(-len(same) // 64)):
            ids = np.array([tokens[i] for i in rows], np.int64)
            feed = {
                "input_ids": ids,
                "attention_mask": np.ones_like(ids),
                "token_type_ids": ids * 0,
            }
            out[rows] = model.run(None, feed)[0].mean(axis=1)
    return out / np.linalg.norm(out, axis=1, keepdims=True)


def text() -> tuple[np.ndarray, np.ndarray]:
    """WordNet's (Princeton University) glosses and examples, embedded: 160,000 x 384 float32."""
    texts = []
    for path in debian_files("wordnet-base"):
        if path.name.startswith("data."):
            for line in path.read_text(errors="replace").splitlines():
                texts += [part.strip(' "') for part in line.partition(" | ")[2].split('; "')]
    return split(embed([t for t in texts if t]), 160_000)


def wide() -> tuple[np.ndarray, np.ndarray]:
    """The token embeddings of multilingual BERT (Google): 117,547 x 768 float32."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    weights = hf_hub_download("google-bert/bert-base-multilingual-cased", "model.safetensors")
    with safe_open(weights, "numpy") as tensors:
        return split(tensors.get_tensor("bert.embeddings.word_embeddings.weight"))


MAKERS = {"fashion": fashion, "sift": sift, "text": text, "wide": wide}

if __name__ == "__main__":
    folder = Path(sys.argv[1], sys.argv[2])
    base, queries = MAKERS[sys.argv[2]]()
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "base.npy", base)
    np.save(folder / "queries.npy", queries)
