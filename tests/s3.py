"""A local S3 server, with credentials that reach nothing else."""

import contextlib

import fsspec
import pytest
from moto.server import ThreadedMotoServer


@contextlib.contextmanager
def local_s3():
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        files = fsspec.filesystem("s3")
        files.mkdirs("my-bucket", exist_ok=True)
        try:
            yield files
        finally:
            files.rm("my-bucket", recursive=True)  # every server in this process shares one store
            server.stop()
