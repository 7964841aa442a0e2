"""Runs the command in this process. Any error that it does not handle fails the test."""

from click.testing import CliRunner

from gpu_nlm.cli import group


def command(*arguments):
    return CliRunner().invoke(group, list(map(str, arguments)), catch_exceptions=False)
