"""Seals a transaction with pyhpke, and prints it for `rorqual submit --hex`.

Usage: python seal.py KEY.json TEXT
KEY.json is what `rorqual verify --json` prints for /v1/sealing-key.
"""

import json
import sys
from pathlib import Path

from pyhpke import AEADId, CipherSuite, KDFId, KEMId

MARKER: bytes = b"rorqual-sealed\x00\x01"
INFO: bytes = b"rorqual v1 sealed"


def seal(public_key: bytes, genesis: bytes, plaintext: bytes) -> bytes:
    suite = CipherSuite.new(KEMId.DHKEM_X25519_HKDF_SHA256, KDFId.HKDF_SHA256, AEADId.CHACHA20_POLY1305)
    key = suite.kem.deserialize_public_key(public_key)
    encapsulated, sender = suite.create_sender_context(key, info=INFO + genesis)
    return MARKER + encapsulated + sender.seal(plaintext, aad=MARKER)


def main() -> None:
    if len(sys.argv) != 3 or not sys.argv[2]:
        sys.exit(__doc__)
    key = json.loads(Path(sys.argv[1]).read_bytes())
    if key.get("valid") is not True:
        sys.exit("the key is only a member's word; check it with `rorqual verify --json`")
    print(seal(bytes.fromhex(key["public_key"]), bytes.fromhex(key["genesis"]), sys.argv[2].encode()).hex())


if __name__ == "__main__":
    main()
