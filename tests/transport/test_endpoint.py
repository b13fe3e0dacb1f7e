import traceback

import pytest

from dnscache.net.endpoint import parse_address, parse_endpoint, parse_endpoints


@pytest.mark.parametrize(
    ("text", "paths"),
    [
        ("https://dns.test/dns-query{?dns}", ["/dns-query"]),
        ("https://dns.test{?dns}", ["/dns-query"]),
        ("https://dns.test/q?key=1{&dns}#other.test", ["/q?key=1"]),
        ("https://dns.test/a{?ct,dns},https://dns.test/b@c", ["/a", "/b@c"]),
    ],
)
def test_the_variables_of_a_uri_template_vanish(text, paths):
    assert [endpoint.path for endpoint in parse_endpoints(text)] == paths


@pytest.mark.parametrize("parse", [parse_address, parse_endpoint, parse_endpoints])
@pytest.mark.parametrize("scheme", ["", "https://", "tls://", "socks5://", "redis://", "https:/", "udp://"])
@pytest.mark.parametrize(
    "rest",
    [
        "me:hunter2@dns.test",
        "me:hunter2@127.0.0.1:9050",
        ":hunter2@[::1]:6379/0",
        "hunter2@dns.test",
        "me:hunter2",
        "me:hunter2:9050",
        "me:hunter2,x@dns.test",
        "me:hunter2/x@dns.test",
        "me:x#hunter2@dns.test",
        "me:x://hunter2@dns.test",
    ],
)
def test_errors_never_show_a_password(parse, scheme, rest):
    with pytest.raises(ValueError) as caught:
        parse(scheme + rest)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("text", ["127.0.0.1:70000", "localhost:53", "[::1]:x", "::", "ftp://127.0.0.1:21/"])
def test_other_errors_quote_the_text(text):
    with pytest.raises(ValueError) as caught:
        parse_endpoint(text)
    assert repr(text) in str(caught.value)
