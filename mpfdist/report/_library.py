"""The charting library comes from vl-convert, which runs a JavaScript engine. That cannot start under `ulimit -v`."""

import html
import subprocess
import sys
from functools import cache
from typing import Any

import altair as alt
import psutil
import vl_convert

_VERSION = ".".join(alt.SCHEMA_VERSION.split(".")[:2])
_TRIAL = (
    "import resource, sys, vl_convert; resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); "
    "vl_convert.javascript_bundle(vl_version=sys.argv[1])"
)


@cache
def obstacle() -> str | None:
    """Say why no chart can be drawn, if so. The engine would end this whole process, so it is tried in another."""
    if not hasattr(psutil, "RLIMIT_AS") or (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) < 0:
        return None
    if not subprocess.run([sys.executable, "-c", _TRIAL, _VERSION], capture_output=True, check=False).returncode:
        return None
    return (
        "the charts are left out, since their library cannot start with its address space limited to "
        f"{limit / 1e9:,.1f} GB (ulimit -v). Write the report where there is no such limit"
    )


def script() -> str:
    """Return the library as the text of a script element."""
    bundle: Any = vl_convert.javascript_bundle  # Its type stub wrongly requires a snippet.
    return "" if obstacle() else bundle(vl_version=_VERSION).replace("</script", "<\\/script")


def svg_of(chart: Any) -> str:
    """Draw a chart as markup, or else say why that cannot be done."""
    return html.escape(obstacle() or "") or vl_convert.vegalite_to_svg(chart.to_dict(validate=False))
