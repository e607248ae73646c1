"""A real Spark on loopback: two executor processes, and a Connect server in the driver."""

import os
import shutil
import socket
import sys
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from unittest import mock

MISSING = [
    name
    for name, found in (("pyspark", find_spec("pyspark")), ("Java", shutil.which("java")))
    if not found
]
_QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
# Jobs on a few hundred rows take half as long when nothing is compiled or planned twice.
FOR_TINY_JOBS = {
    "spark.driver.extraJavaOptions": _QUICK_JVM,
    "spark.executor.extraJavaOptions": _QUICK_JVM,
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.shuffle.partitions": 2,
}


@contextmanager
def cluster(folder, overrides):
    """A classic session and a Connect session. The executors cannot import ivframe."""
    import pyspark
    from pyspark.sql import SparkSession
    from pyspark.sql.connect.session import SparkSession as ConnectSession

    # The launcher of executors wants a home with a work folder, which is not to be in the package.
    home, blocked = folder / "home", folder / "blocked"
    for each in (home, blocked):
        each.mkdir()
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(f"{pyspark.__path__[0]}/{name}")
    (home / "RELEASE").touch()
    (blocked / "ivframe.py").write_text("raise ImportError('not on the executors')")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = {
        "SPARK_HOME": str(home),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_SCALA_VERSION": "2.13",
        "PYSPARK_PYTHON": sys.executable,
        "PYTHONPATH": str(blocked),
    }
    settings = {
        "spark.master": "local-cluster[2,1,1024]",
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.local.dir": folder / "local",
        "spark.sql.warehouse.dir": folder / "warehouse",
        "spark.sql.session.timeZone": "America/New_York",
        "spark.task.maxFailures": 2,
        **overrides,
    }
    with mock.patch.dict(os.environ, environment):
        builder = SparkSession.Builder().config(map={k: str(v) for k, v in settings.items()})
        classic = builder.getOrCreate()
    with ExitStack() as running:
        running.callback(classic.stop)
        connect = ConnectSession(f"sc://127.0.0.1:{port}")
        running.callback(connect.stop)
        yield classic, connect
