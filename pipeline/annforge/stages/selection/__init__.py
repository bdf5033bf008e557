"""Chooses an index's rows, by comparing the rows that are offered with those that it holds.

1. Compare source, and compare index: each row's id and hash go to the id's bucket.
2. Match: in each bucket, one row wins each id. It keeps its place in the index if its vector has
   not changed.
3. Select: each span saves what the next index needs of its winners, and the vectors that are new.
"""
