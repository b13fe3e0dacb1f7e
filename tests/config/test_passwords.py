import pytest

from dnscache.config import values
from dnscache.text.passwords import without_password


@pytest.mark.parametrize(
    ("read", "typed", "message"),
    [
        (values.suffixes, "a@b.lan", "'***' is not a domain name: it holds '@'"),
        (values.pattern, "me:secret@b.lan", "'***' is not a domain name: it holds ':'"),
        (values.suffixes, "me:it's\"\\@b", "'***' is not a domain name: it holds ':'"),
        (values.pattern, "se!cret@b.lan", "'***' is not a domain name: it holds '***'"),
        (values.routes, "a@b=::1", "'***' is not a domain name: it holds '@'"),
    ],
)
def test_hiding_a_password_leaves_the_cause(read, typed, message):
    with pytest.raises(ValueError) as caught:
        read(typed)
    assert without_password(str(caught.value), typed) == message


def test_a_quote_that_was_cut_short_is_hidden_to_its_end():
    assert without_password("it can't be 'me:hunter2", "me:hunter2@b") == "it can't be '***'"
