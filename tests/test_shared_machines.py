"""Other users of the machine must not reach an engine that we start."""

import os
import pwd
import socket
import struct
from contextlib import nullcontext

import pytest

from flywheel_spark.engine import choice
from flywheel_spark.engine.local import NoJava
from flywheel_spark.errors import InputError
from tests.servers import LOOPBACK

ME = 1234


@pytest.fixture
def chosen(monkeypatch):
    """The engine that would be started, while these users have processes."""
    monkeypatch.delenv("FLYWHEEL_ENGINE", raising=False)
    monkeypatch.delenv("PYSPARK_SUBMIT_ARGS", raising=False)
    monkeypatch.setattr(os, "getuid", lambda: ME)
    monkeypatch.setattr(choice, "_at_terminals", set)
    monkeypatch.setattr(choice.engines, "provided", lambda: False)
    monkeypatch.setattr(choice.engines, "session", lambda brief: "spark")
    monkeypatch.setattr(choice, "sail_obstacle", lambda: None)
    monkeypatch.setattr(choice, "embedded", lambda: nullcontext("sail"))

    def choose(engine, *users):
        monkeypatch.setattr(choice, "_with_processes", lambda: {ME, *users})
        return choice.run_on(engine, (), lambda host: host.session())

    return choose


def test_auto_takes_spark_beside_other_people_and_not_beside_services(chosen):
    assert chosen("auto", 0, 33, 999, 65534) == "sail"
    assert chosen("auto", 1000) == chosen("auto", 1_500_000_001) == "spark"
    assert chosen("sail", 1000) == "sail"


def test_the_variable_sets_the_default_alone(chosen, monkeypatch):
    monkeypatch.setenv("FLYWHEEL_ENGINE", "Spark")
    assert (chosen("auto"), chosen("sail")) == ("spark", "sail")
    monkeypatch.setenv("FLYWHEEL_ENGINE", "sail")
    assert (chosen("auto", 1000), chosen("spark")) == ("sail", "spark")
    monkeypatch.setenv("FLYWHEEL_ENGINE", "sprak")
    with pytest.raises(InputError, match="FLYWHEEL_ENGINE is 'sprak'; give one of"):
        chosen("auto")


def test_a_shared_machine_without_java_is_told_why_it_needs_it(chosen, monkeypatch):
    def start(brief):
        raise NoJava("Spark needs Java")

    monkeypatch.setattr(choice.engines, "session", start)
    with pytest.raises(InputError, match=r"needs Java.*other people are logged in.*the engine sail"):
        chosen("auto", 1000)


def test_users_are_found_by_their_terminals_and_processes(tmp_path, monkeypatch):
    someone = pwd.getpwall()[-1]
    who = tmp_path / "who"
    who.write_text(f"#!/bin/sh\necho '{someone.pw_name}  pts/0  2026-11-01 09:00'\necho 'no-such-user  pts/1'\n")
    who.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert choice._at_terminals() == {someone.pw_uid}
    assert os.getuid() in choice._with_processes()
    who.unlink()
    assert choice._at_terminals() == set()


def answer_without_secret(port):
    """The reply to an empty request in Spark's own protocol: length, type, id and the length of the body."""
    with socket.create_connection((LOOPBACK, port), timeout=60) as connection, connection.makefile("rb") as replies:
        connection.sendall(struct.pack(">qbqib", 22, 3, 1, 1, 0))
        (length,) = struct.unpack(">q", replies.read(8))
        return replies.read(length - 8)


@pytest.mark.jvm
@pytest.mark.core
def test_the_ports_of_our_own_spark_ask_for_a_secret(spark):
    context = spark.sparkContext
    blocks = context._jsc.sc().env().blockManager().blockManagerId()
    assert context.uiWebUrl is None
    assert context._gateway.gateway_parameters.auth_token
    assert blocks.host() == spark.conf.get("spark.driver.bindAddress") == LOOPBACK
    for port in (int(spark.conf.get("spark.driver.port")), blocks.port()):
        assert b"Expected SaslMessage" in answer_without_secret(port)
