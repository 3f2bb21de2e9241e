import pytest

from mcra_gym.support.text import text_encoding

TEXTS = [
    "0\n",
    "1.\n2.\n",
    "time_µs;site\n1,5;Köln\n",
    "\x1b[32m2025-06-01 10:15:00,125\x1b[0m INFO uplink\n",
]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("text", TEXTS)
def test_text_of_few_words_is_decoded_exactly(text, encoding):
    data = text.encode(encoding)
    assert data.decode(text_encoding(data)) == text
