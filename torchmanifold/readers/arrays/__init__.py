"""Opening files of arrays: NumPy, torch, safetensors, MATLAB, HDF5, netCDF and NWB.

Every format is presented as the same kind of tree. A *leaf* is an array, and a *branch* is anything that holds named or
numbered parts, such as a struct, a cell array or a group. The user names an array by its *path*, as in
`subject/rates/1`. Where the format allows it, only the arrays that a path leads to are loaded.

- `_nodes.py`: the tree, following a path through it, and listing its contents for error messages.
- `_files.py`: telling the formats apart, and opening those of NumPy and torch. A new format starts here.
- `_matlab.py`: MATLAB files of all versions.
- `_hdf5.py`: HDF5, NWB, AnnData and netCDF.
"""
