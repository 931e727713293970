from mpfdist.jobs import _run_as_module

if __name__ == "__main__":
    _run_as_module()
