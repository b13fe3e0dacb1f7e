from setuptools import Extension, setup

# Optional: with no compiler the install still succeeds, and the Python hit loop runs.
setup(
    ext_modules=[
        Extension(
            "dnscache.hits._hits",
            ["dnscache/hits/_hits.c"],
            depends=["dnscache/hits/_table.h"],
            optional=True,
        )
    ]
)
