"""The one place that finds matrices, labels and stored results in an AnnData, and writes results back."""

from .._core.engine.matrix import restrict
from .arguments import plain_names, shared_arguments, takes_accessors
from .columns import optional_labels, read_column, read_labels, read_mask
from .containers import refuse_container
from .matrices import read_matrix, stored_embedding, stored_matrix
from .outputs import Outputs, check_key, take_columns, write
from .records import FORMAT_VERSION, current_keys, read_result, record, stored_keys, was_written
from .settings import scanpy_jobs, scanpy_verbosity
from .sources import StandIn, as_read_for, fitted_features, in_memory, locate, owner_of
from .spelling import Column, Mask, Out, Place, Use, source_of

__all__ = [
    "FORMAT_VERSION",
    "Column",
    "Mask",
    "Out",
    "Outputs",
    "Place",
    "StandIn",
    "Use",
    "as_read_for",
    "check_key",
    "current_keys",
    "fitted_features",
    "in_memory",
    "locate",
    "optional_labels",
    "owner_of",
    "plain_names",
    "read_column",
    "read_labels",
    "read_mask",
    "read_matrix",
    "read_result",
    "record",
    "refuse_container",
    "restrict",
    "scanpy_jobs",
    "scanpy_verbosity",
    "shared_arguments",
    "source_of",
    "stored_embedding",
    "stored_keys",
    "stored_matrix",
    "take_columns",
    "takes_accessors",
    "was_written",
    "write",
]
