"""A Spark DataFrame, computed by its own session. Nothing here imports pyspark until it must."""

from ivframe.sources.spark.dialect import to_spark
from ivframe.sources.spark.source import SparkSource
from ivframe.sources.spark.table import SparkTable
