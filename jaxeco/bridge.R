# Makes `je`, which is jaxeco with R's formulas, missing values, data frames and warnings:
#
#   source(file.path(reticulate::import("jaxeco")$`__path__`, "bridge.R"))

je <- local({
  python <- reticulate::py_run_string(local = TRUE, convert = FALSE, "
def call(function, args, options):
    import warnings
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter('always', UserWarning)
        result = function(*args, **options)
    return result, [(str(x.message), getattr(x.message, 'code', '')) for x in said]

def kind(x):
    import numpy, pandas
    if type(x) in (pandas.DataFrame, pandas.Series):
        return 'table'
    plain = type(None), bool, int, float, str, list, tuple, dict, numpy.ndarray, numpy.generic
    return 'plain' if isinstance(x, plain) else 'object'

def columns(x):
    import pandas
    table = x.to_dataframe(x.name or 'value') if hasattr(x, 'to_dataframe') else pandas.DataFrame(x)
    labelled = any(table.index.names) or not isinstance(table.index, pandas.RangeIndex)
    for name, values in (table.reset_index(allow_duplicates=True) if labelled else table).items():
        name = '_'.join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name)
        if isinstance(values.dtype, pandas.CategoricalDtype):
            values = values.astype(object).infer_objects()
        text = values.dtype.kind not in 'biuf'
        cells = values.astype(str).tolist() if text else values.to_numpy(float)
        yield name, cells, values.isna().to_numpy(), values.dtype.kind == 'b'
")

  # Python's booleans have no NA, so logicals cross as 0, 1 and NA. A lone one is a flag.
  to_python <- function(x, cells = FALSE) {
    if (inherits(x, "jaxeco")) return(attr(x, "python"))
    if (inherits(x, "formula")) return(paste(deparse(x, 500), collapse = " "))
    if (is.logical(x) && (cells || length(x) != 1 || anyNA(x))) return(x * 1)
    if (is.character(x) && anyNA(x) && !cells) return(lapply(x, function(y) if (!is.na(y)) y))
    if (is.list(x)) x[] <- lapply(x, to_python, cells = is.data.frame(x))
    x
  }

  # The labels of the rows become the first columns.
  to_data_frame <- function(x) {
    columns <- lapply(reticulate::iterate(python["columns"](x), simplify = FALSE), reticulate::py_to_r)
    values <- lapply(columns, function(column) {
      cells <- replace(as.vector(unlist(column[[2]])), column[[3]], NA)
      if (column[[4]]) cells == 1 else cells
    })
    list2DF(setNames(values, vapply(columns, `[[`, "", 1)))
  }

  to_r <- function(x) {
    switch(reticulate::py_to_r(python["kind"](x)),
      table = to_data_frame(x),
      plain = reticulate::py_to_r(x),
      object = structure(function(...) call(x, list(...)), python = x, class = "jaxeco")
    )
  }

  call <- function(f, arguments) {
    arguments <- to_python(arguments)
    named <- if (is.null(names(arguments))) logical(length(arguments)) else nzchar(names(arguments))
    options <- reticulate::py_dict(as.list(names(arguments)[named]), unname(arguments[named]))
    answer <- python["call"](f, unname(arguments[!named]), options)
    for (said in unique(reticulate::py_to_r(answer[1L]))) {
      warning(warningCondition(said[[1]], class = paste0("jaxeco_", said[[2]])))
    }
    to_r(answer[0L])
  }

  methods <- list(
    `$` = function(x, name) to_r(reticulate::py_get_attr(attr(x, "python"), name)),
    `[` = function(x, key) to_r(reticulate::py_get_item(attr(x, "python"), to_python(key))),
    print = function(x, ...) cat(reticulate::py_str(attr(x, "python")), "\n"),
    as.data.frame = function(x, ...) to_data_frame(attr(x, "python"))
  )
  for (name in names(methods)) registerS3method(name, "jaxeco", methods[[name]])
  to_r(reticulate::import("jaxeco", convert = FALSE))
})
