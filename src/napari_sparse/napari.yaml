name: napari-sparse
display_name: Sparse
