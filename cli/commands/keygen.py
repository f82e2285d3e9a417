"""`jumpfilter keygen`: make a CURVE key pair."""

from argparse import ArgumentParser, Namespace

from ...node.transport.security import generate_keys


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("name", help="writes NAME.key, to share, and NAME.key_secret, to keep")


def run(arguments: Namespace) -> None:
    public, secret = generate_keys(arguments.name)
    print(f"Wrote {public}, to give to peers, and {secret}, to keep on this machine.")
