import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from workerscaler.kube.proxies import proxy_for

PROXY = "http://proxy.test:3128"


@pytest.mark.parametrize(
    ("host", "no_proxy", "direct"),
    [
        ("192.0.2.7", "192.0.2.0/24", True),
        ("192.0.2.7", "a.test, 198.51.100.0/24", False),
        ("192.0.2.7", "192.0.2.7", True),
        ("192.0.2.7", ".2.7", False),
        ("192.0.2.7:6443", "192.0.2.7:443", False),
        ("[2001:db8::1]", "2001:db8::/32", True),
        ("[2001:db8::1]", "2001:DB8::1", True),
        ("[2001:db8::1]", "[2001:db8::1]:443", True),
        ("api.a.test", "a.test", True),
        ("a.test", "A.TEST:443", True),
        ("a.test", ".a.test", False),
        ("api.a.test", "*.a.test", True),
        ("data.test", "a.test", False),
        ("a.test", "b.test,*", True),
        ("a.test", "192.0.2.0/24,bad/rule,,", False),
        ("localhost", "", True),
        ("127.0.0.2", "", True),
    ],
)
def test_no_proxy(host, no_proxy, direct):
    found = proxy_for(f"https://{host}", {"HTTPS_PROXY": PROXY, "no_proxy": no_proxy})
    assert found == (None if direct else PROXY)


def test_capitals_win_and_a_proxy_needs_no_scheme():
    variables = {"HTTPS_PROXY": "proxy.test:3128", "https_proxy": "http://other.test"}
    assert proxy_for("https://a.test", variables) == PROXY


@given(st.ip_addresses(v=4), st.integers(0, 32), st.text(max_size=30))
def test_a_network_exempts_its_addresses_whatever_stands_beside_it(address, bits, noise):
    network = ipaddress.ip_network((address, bits), strict=False)
    variables = {"HTTPS_PROXY": PROXY, "NO_PROXY": f"{noise},{network}"}
    assert proxy_for(f"https://{address}", variables) is None
