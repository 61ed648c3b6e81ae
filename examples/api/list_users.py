"""Prints the SID and uid of every user of the joined domain.

Needs Debian's python3-grpcio and python3-grpc-tools, and stubs made from the .proto file:

    python3 -m grpc_tools.protoc -I PACKAGE/proto --python_out=. --grpc_python_out=. sidbridge.proto
    PYTHONPATH=. python3 list_users.py
"""

import sys

import grpc
import sidbridge_pb2 as api
from sidbridge_pb2_grpc import AccountsStub

SOCKET = "unix:/run/sidbridge/api.sock"
BATCH = 200


def found(results):
    for result in results:
        if result.outcome == api.UNAVAILABLE:
            sys.exit(f"try again later: {result.problem}")
    return [result for result in results if result.outcome == api.FOUND]


def print_users(accounts, names):
    sids = [result.principal.sid for result in found(accounts.LookupNames(api.Names(names=names), timeout=30).results)]
    for sid, result in zip(sids, accounts.MapSids(api.Sids(sids=sids), timeout=30).results):
        print(sid, result.id.id if found([result]) else "unmapped")


def main():
    # Without an authority of its own, the library sends the socket's path, which is not valid in HTTP/2.
    with grpc.insecure_channel(SOCKET, options=[("grpc.default_authority", "localhost")]) as channel:
        accounts = AccountsStub(channel)
        for page in accounts.ListNames(api.ListQuery(kind="user", domain="."), timeout=600):
            for start in range(0, len(page.names), BATCH):
                print_users(accounts, page.names[start : start + BATCH])


if __name__ == "__main__":
    try:
        main()
    except grpc.RpcError as error:
        sys.exit(f"{error.code().name}: {error.details()}")
