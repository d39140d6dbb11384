"""An OS-Ken application that uses weir's extensions: run it with osken-manager.

On each switch it turns eviction on, adds three tunnel rules and a looping one, moves
the tunnels from port 1 to port 2 with one message, and logs the result.
docs/reference/extensions.md has the layouts.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from os_ken.base import app_manager
from os_ken.controller import handler, ofp_event
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

WEIR = 0x00025752
EDIT_RULES, SET_TABLE = 1, 3
DRY_RUN, KEEP_GOING, FAILURES_ONLY = 1, 2, 4
REPLY_MORE, REPLY_REFUSED = 1, 2
PART_TYPE, PART_LITERAL = 3, 4
OP_SET, OP_ADD, OP_SUB, OP_MUL = range(4)
PARAM_PORT = 1
BY_IMPORTANCE, BY_PRIORITY, BY_PACKETS, BY_RATE, BY_RECENCY = range(1, 6)
REASONS = ["", "no such position", "wrong parameter", "negative", "too large", "invalid", "conflict"]

Handler = Callable[[Any, Any], None]


def packed(*items: Any) -> bytes:
    """Return the wire form of OS-Ken matches or actions."""
    buffer = bytearray()
    for item in items:
        item.serialize(buffer, len(buffer))
    return bytes(buffer)


def edit(part: int, selector: bytes, adjustments: Sequence[bytes] = (), actions: bytes = b"") -> bytes:
    body = selector + struct.pack("!I", len(adjustments)) + b"".join(adjustments) + actions
    return struct.pack("!HBx", 4 + len(body), part) + body


def replace(old: Any, *new: Any) -> bytes:
    """Return an edit that puts actions in place of another."""
    return edit(PART_LITERAL, packed(old), actions=packed(*new))


def adjust(action_type: int, op: int, param: int, operand: int) -> bytes:
    """Return an edit of one parameter of every action of a type."""
    adjustment = struct.pack("!BB2x", op, param) + operand.to_bytes(16, "big") + bytes(16)
    return edit(PART_TYPE, struct.pack("!HBB", action_type, 0, 1), [adjustment])


def edit_rules(datapath: Any, match: Any, *edits: bytes, flags: int = 0) -> None:
    """Edit the rules of all tables that a match covers."""
    head = struct.pack("!HHIQQ", flags, 0, 0, 0, 0)
    head += struct.pack("!B3xII4xQQ", ofp.OFPTT_ALL, ofp.OFPP_ANY, ofp.OFPG_ANY, 0, 0)
    datapath.send_msg(parser.OFPExperimenter(datapath, WEIR, EDIT_RULES, head + packed(match) + b"".join(edits)))


def evict_by(datapath: Any, table: int, *keys: int) -> None:
    """Turn eviction on, which OpenFlow 1.3 has no message for."""
    data = struct.pack("!B2xBBB5s5x", table, 1, 1, 1, bytes(keys))
    datapath.send_msg(parser.OFPExperimenter(datapath, WEIR, SET_TABLE, data))


class Loop(parser.OFPInstruction):
    """Weir's loop instruction; a limit of 0 is the switch's own."""

    def __init__(self, table: int, limit: int = 0) -> None:
        self.table, self.limit, self.len = table, limit, 16

    def serialize(self, buffer: bytearray, offset: int) -> None:
        buffer[offset:] = struct.pack("!HHIIBB2x", 0xFFFF, self.len, WEIR, 1, self.table, self.limit)


def failures(data: bytes) -> Iterator[str]:
    while data:
        length, reason, _param, _edit, position, rule = struct.unpack_from("!HBBhhQ", data)
        yield f"rule {rule}, position {position}: {REASONS[reason]}: {data[20:length].decode()}"
        data = data[length:]


def on(event: Any, *states: str) -> Callable[[Handler], Handler]:
    """Give OS-Ken's decorator a type."""
    decorator: Callable[[Handler], Handler] = handler.set_ev_cls(event, list(states))
    return decorator


class MoveTunnels(app_manager.OSKenApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.replies: defaultdict[tuple[int, int], bytes] = defaultdict(bytes)

    @on(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)
    def connected(self, event: Any) -> None:
        datapath = event.msg.datapath
        evict_by(datapath, 0, BY_PRIORITY, BY_RECENCY)
        datapath.send_msg(parser.OFPFlowMod(datapath, priority=0, instructions=[Loop(0, 2)]))
        for host in range(1, 4):
            actions = [parser.OFPActionSetField(tunnel_id=host), parser.OFPActionOutput(1)]
            apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)
            match = parser.OFPMatch(eth_type=0x0800, ipv4_dst=f"192.0.2.{host}")
            datapath.send_msg(parser.OFPFlowMod(datapath, match=match, instructions=[apply]))
        ipv4 = parser.OFPMatch(eth_type=0x0800)
        edit_rules(datapath, ipv4, adjust(ofp.OFPAT_OUTPUT, OP_ADD, PARAM_PORT, 9), flags=DRY_RUN | FAILURES_ONLY)
        edit_rules(datapath, ipv4, replace(parser.OFPActionOutput(1), parser.OFPActionOutput(2)))
        # This one fails for every rule, and so changes none.
        edit_rules(datapath, ipv4, adjust(ofp.OFPAT_OUTPUT, OP_SUB, PARAM_PORT, 5), flags=FAILURES_ONLY)

    @on(ofp_event.EventOFPExperimenter, handler.CONFIG_DISPATCHER, handler.MAIN_DISPATCHER)
    def replied(self, event: Any) -> None:
        message = event.msg
        if (message.experimenter, message.exp_type) != (WEIR, EDIT_RULES):
            return
        key, mark = (message.datapath.id, message.xid), message.data[0]
        self.replies[key] += bytes(message.data[1:])
        if mark == REPLY_MORE:
            return
        reply = self.replies.pop(key)
        if mark == REPLY_REFUSED:
            self.logger.error("refused: %s", reply.decode())
            return
        self.logger.info("%d matched, %d changed, %d failed", *struct.unpack_from("!III", reply))
        for failure in failures(reply[12:]):
            self.logger.info("%s", failure)
