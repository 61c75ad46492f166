"""Reading files. Uploads, attributes, fills and the command line all take these steps:

    bytes → `opening` → a `Source` of records → `header` → `layout` → a `Table` → `entries` or `records`

`read.read_file` is the way in for a matrix. The serving process may import `options`, `refusal`, `result`,
`cells`, `dates` and `names`, which do not load pyarrow.
"""
