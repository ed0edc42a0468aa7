"""A Griffe extension that points each public name at the definition that Python really gives it.

Reading the imports alone fails where a package has a module and a function of one name.
"""

from importlib import import_module
from inspect import getdoc, ismodule

import griffe


class PublicNames(griffe.Extension):
    def on_package(self, *, pkg, **context):
        if pkg.name == "structmdp":
            _point(pkg)


def _point(package):
    module = import_module(package.path)
    for name in module.__all__:
        value = getattr(module, name)
        if ismodule(value):
            _point(package.members[name])
        elif getattr(value, "__qualname__", None) == name:
            if value.__module__ != package.path:
                package.members[name] = griffe.Alias(
                    name, f"{value.__module__}.{name}", parent=package
                )
        elif not _is_found(package.members[name]):  # a constant: its class describes it
            docstring = griffe.Docstring(getdoc(value))
            package.members[name] = griffe.Attribute(name, docstring=docstring, parent=package)


def _is_found(member):
    try:
        return member.is_attribute
    except griffe.AliasResolutionError:
        return False
