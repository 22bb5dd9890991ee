import asyncio

import pytest

from inversion import Flag
from tests.coatwave.monitoring.rigs import (
    ODD_NAME,
    UNEVEN,
    Fed,
    disk_trouble,
    history_at,
    recipe_text,
)

asyncua = pytest.importorskip("asyncua")

from asyncua import Client, ua  # noqa: E402
from asyncua.crypto.cert_gen import setup_self_signed_certificate  # noqa: E402
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256  # noqa: E402
from cryptography import x509  # noqa: E402
from cryptography.x509.oid import ExtendedKeyUsageOID  # noqa: E402

from coatwave.monitoring.interfaces import opcua  # noqa: E402
from coatwave.monitoring.interfaces.opcua_certificate import key_and_certificate  # noqa: E402

THICKNESS = f"Readings/{ODD_NAME.replace('/', '%2F')}/paint/Thickness"


@pytest.fixture
def fed(tmp_path):
    with history_at(tmp_path / "history.sqlite") as history:
        yield Fed(history)


def node(client, name):
    return client.get_node(ua.NodeId(f"Monitor/{name}", 2))


async def once(client, name, status="Good", holds=lambda value: True):
    """The variable's value, as soon as it has this status."""
    async with asyncio.timeout(30):
        while True:
            data = await node(client, name).read_data_value(raise_on_bad_status=False)
            if data.StatusCode.name == status and holds(data.Value.Value):
                return data.Value.Value
            await asyncio.sleep(0.02)


async def a_subscriber_never_holds_an_old_pass_as_valid(client, fed):
    held, states = {}, []

    class Handler:
        def datachange_notification(self, changed, value, data):
            held[changed.nodeid.Identifier.removeprefix("Monitor/")] = value
            states.append(dict(held))

    async def heard(name, value):
        async with asyncio.timeout(30):
            while held.get(name) != value:
                await asyncio.sleep(0.01)

    fed.publish(60)
    subscription = await client.create_subscription(10, Handler())
    names = ("Valid", "VerdictCode", "Sequence", "ExpectedSequence")
    await subscription.subscribe_data_change([node(client, name) for name in names])
    await heard("VerdictCode", 1)
    expected = fed.board.trigger("A-2")["expected_sequence"]
    await heard("ExpectedSequence", expected)
    fed.publish(70)
    await heard("Sequence", expected)
    await heard("VerdictCode", 2)
    accepted = (True, expected, 1)
    assert not any(
        tuple(map(s.get, ("Valid", "Sequence", "VerdictCode"))) == accepted for s in states
    )
    await subscription.delete()


def test_a_client_sees_values_only_while_they_hold(fed, tmp_path):
    async def watch(address):
        async with Client(address, timeout=30) as client:
            assert await once(client, THICKNESS, "BadWaitingForInitialData") is None
            fed.board.trigger("A-1")
            fed.publish(70)
            await once(client, "Sequence", holds=lambda sequence: sequence == 1)
            names = (THICKNESS, "Verdict", "Alarm", "PartId", "Simulated")
            found = [await node(client, name).read_value() for name in names]
            assert found == [70, "fail", True, "A-1", True]
            (region,) = await node(client, "Readings").get_children()
            assert (await region.read_browse_name()).Name == ODD_NAME
            with pytest.raises(ua.UaStatusCodeError):
                await node(client, "Verdict").write_value("pass")

            await a_subscriber_never_holds_an_old_pass_as_valid(client, fed)

            fed.publish(60, **UNEVEN)
            names = ("Scatter", "Lowest", "Highest", "ShareOutside", "Reason", "VerdictCode")
            found = [await once(client, THICKNESS.replace("Thickness", name)) for name in names]
            assert found == [0.3, 41, 79, 0.25, "spots are too thin", 2]

            fed.publish(61, flags=Flag.POOR_FIT)
            assert await once(client, THICKNESS, "UncertainSensorNotAccurate") == 61
            fed.publish(float("nan"), flags=Flag.DISTURBED)
            assert await once(client, THICKNESS, "BadNoData") is None
            fed.publish(stale=True)
            assert await once(client, "Verdict", "BadTimeout") is None
            fed.board.fail("camera lost", False)
            assert await once(client, THICKNESS, "BadDeviceFailure") is None
            assert await once(client, "Fault") == "camera lost"
            beat = await once(client, "Heartbeat")
            await once(client, "Heartbeat", holds=lambda later: later > beat)

    with opcua.serving(fed.board, "127.0.0.1", 0, None, tmp_path) as address:
        asyncio.run(watch(address))


def test_with_a_login_nobody_else_gets_in(fed, tmp_path):
    key, certificate = tmp_path / "client.pem", tmp_path / "client.der"

    async def state(address, password, encrypted=True):
        client = Client(address, timeout=30)
        if password:
            client.set_user("plc")
            client.set_password(password)
        if encrypted:
            uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
            await setup_self_signed_certificate(
                key, certificate, client.application_uri, "localhost", uses, {}
            )
            await client.set_security(SecurityPolicyBasic256Sha256, certificate, key)
        async with client:
            await client.get_node("ns=2;s=Monitor").call_method("2:AcknowledgeAlarm")
            return await node(client, "State").read_value()

    with opcua.serving(fed.board, "127.0.0.1", 0, ("plc", "sesame µ"), tmp_path) as address:
        assert asyncio.run(state(address, "sesame µ")) == "measuring"
        for attempt in [("wrong",), (None,), (None, False), ("sesame µ", False)]:
            with pytest.raises(ua.UaError):
                asyncio.run(state(address, *attempt))


def test_a_picky_plc_a_batch_a_locked_history_and_a_job_with_other_regions(tmp_path):
    (tmp_path / "2.toml").write_text(recipe_text(), encoding="utf-8")

    async def watch(address):
        async with Client(address, timeout=30) as client:
            for number in (2735, 2736, 2737):
                data = await client.get_node(f"i={number}").read_data_value()
                assert data.Value == ua.Variant(0, ua.VariantType.UInt16)
            monitor = client.get_node("ns=2;s=Monitor")
            with disk_trouble(fed.history, "locked"):
                assert await monitor.call_method("2:TriggerInBatch", "A", "", "L7", "Zoë") == 1
                await once(client, "HistoryFault", holds=lambda text: "locked" in text)
            fed.publish()
            assert [await once(client, name) for name in ("Batch", "Operator")] == ["L7", "Zoë"]
            with pytest.raises(ua.uaerrors.BadInvalidArgument):
                await monitor.call_method("2:Trigger", 1.5)
            assert await once(client, "VerdictCode") == 0
            await monitor.call_method("2:ChooseJob", "2")
            assert await once(client, THICKNESS, "BadOutOfService") is None
            await once(client, "Readings/all/paint/Thickness", "BadWaitingForInitialData")

    with history_at(tmp_path / "history.sqlite") as history:
        fed = Fed(history, jobs=tmp_path)
        with opcua.serving(fed.board, "127.0.0.1", 0, None, tmp_path) as address:
            asyncio.run(watch(address))


def test_the_certificate_is_no_ca_lasts_and_takes_any_name(tmp_path):
    key, path = key_and_certificate(tmp_path, "PRÜF-PC", "192.0.2.5")
    made = path.read_bytes()
    certificate = x509.load_der_x509_certificate(made)
    extension = certificate.extensions.get_extension_for_class
    assert not extension(x509.BasicConstraints).value.ca
    assert extension(x509.KeyUsage).value.key_cert_sign
    names = [str(name.value) for name in extension(x509.SubjectAlternativeName).value]
    assert names == ["urn:xn--prf-pc-4ya:coatwave", "xn--prf-pc-4ya", "192.0.2.5"]
    assert certificate.not_valid_after_utc.year - certificate.not_valid_before_utc.year >= 19
    assert key_and_certificate(tmp_path, "PRÜF-PC", "")[1].read_bytes() == made
    key.write_text("cut sh")
    assert key_and_certificate(tmp_path, "PRÜF-PC", "")[1].read_bytes() != made


def test_a_certificate_that_clients_trust_from_the_first_release_is_kept(tmp_path):
    key, path = tmp_path / "coatwave-opcua-key.pem", tmp_path / "coatwave-opcua.der"
    uses = [ExtendedKeyUsageOID.SERVER_AUTH]
    asyncio.run(setup_self_signed_certificate(key, path, "urn:Lab-1:coatwave", "Lab-1", uses, {}))
    trusted = path.read_bytes()
    assert key_and_certificate(tmp_path, "Lab-1", "")[1].read_bytes() == trusted
