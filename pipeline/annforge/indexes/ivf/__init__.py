"""The IVF kinds. They share training, assignment and lists, and differ only in their codec."""
