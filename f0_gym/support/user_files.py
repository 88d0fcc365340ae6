"""Read users' files with a bound on their size, in whatever encoding an editor left them."""

import codecs
from pathlib import Path


def read_bytes(
    path: Path, what: str, megabytes: int, refusal: type[ValueError] = ValueError
) -> bytes:
    """The content of a regular file of at most `megabytes`. `what` names its role in messages."""
    try:
        if not path.is_file():
            cause = "is not a regular file" if path.exists() else "does not exist"
            raise refusal(f"{path} {cause}; give the path of a {what}")
        if path.stat().st_size > megabytes * 1_000_000:
            raise refusal(
                f"{path} is too large for a {what}, over {megabytes} MB; "
                "check that it is the right file"
            )
        return path.read_bytes()
    except OSError as error:
        raise refusal(
            f"{path} cannot be read ({error.strerror}); check the path and its permissions"
        ) from error


def decode_text(content: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Windows-1252.

    Lines end in a newline.
    """
    head = content[:200]
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # the byte-order mark, and DOS's end of file
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
