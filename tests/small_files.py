"""A unit square of two triangles, for tests that write their own files."""

import netCDF4
import numpy as np

POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])
FAR_OFF = 1e6 + 0.01  # which single precision cannot hold


def write_exodus(path, with_results=False, has_older_layout=False, model="NETCDF3_64BIT_OFFSET"):
    """The blocks are "sand" and "clay", the side set 5 is "bottom", and the numbers have gaps."""
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.setncatts({"api_version": np.float32(5.1), "version": np.float32(5.1), "title": "a"})
        file.setncatts(
            {"floating_point_word_size": np.int32(8), "file_size": np.int32(not has_older_layout)}
        )
        sizes = {"len_name": 33, "len_string": 33, "time_step": None, "num_dim": 2, "num_nodes": 4}
        sizes |= {"num_elem": 2, "num_el_blk": 2, "num_side_sets": 1, "num_side_ss1": 1}
        for block in (1, 2):
            sizes |= {f"num_el_in_blk{block}": 1, f"num_nod_per_el{block}": 3}
        for name, size in (sizes | {"num_nod_var": 1} if with_results else sizes).items():
            file.createDimension(name, size)

        def put(name, values, *dimensions):
            if isinstance(values[0], str):
                values = np.array(values, "S33").view("S1").reshape(-1, 33)
                dimensions = (*dimensions, "len_name")
            kind = {"i": "i4", "f": "f8", "S": "S1"}[np.asarray(values).dtype.kind]
            variable = file.createVariable(name, kind, dimensions)
            variable[:] = values
            return variable

        x, y = POINTS[:, 0] + FAR_OFF, POINTS[:, 1]
        if has_older_layout:
            put("coord", [x, y], "num_dim", "num_nodes")
        else:
            put("coordx", x, "num_nodes")
            put("coordy", y, "num_nodes")
        put("node_num_map", [40, 10, 30, 20], "num_nodes")
        put("elem_num_map", [8, 3], "num_elem")
        for kind, ids, names, counter in (
            ("eb", [1, 2], ["sand", "clay"], "num_el_blk"),
            ("ss", [5], ["bottom"], "num_side_sets"),
        ):
            put(f"{kind}_prop1", ids, counter).setncattr("name", "ID")
            put(f"{kind}_status", [1] * len(ids), counter)
            put(f"{kind}_names", names, counter)
        for block, nodes in enumerate(TRIANGLES + 1, 1):
            dimensions = f"num_el_in_blk{block}", f"num_nod_per_el{block}"
            put(f"connect{block}", [nodes], *dimensions).elem_type = "TRI3"
        put("elem_ss1", [1], "num_side_ss1")
        put("side_ss1", [1], "num_side_ss1")
        if with_results:
            put("time_whole", [0.0, 1.0], "time_step")
            put("name_nod_var", ["head"], "num_nod_var")
            put("vals_nod_var1", np.ones((2, 4)), "time_step", "num_nodes")
