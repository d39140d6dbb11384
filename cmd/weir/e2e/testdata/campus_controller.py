"""Sends a bridge the kinds of message that Faucet does for VLANs, ACLs and routing, and prints what is refused.

The hosts are 10.0.0.1 on port 1, 10.0.0.2 on port 2 and, in another VLAN, 10.0.1.3 on port 3.
Host N has the address 02:00:00:00:00:0N.
"""

import socket
import struct
import sys

from os_ken.ofproto import ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as p

ACL, VLAN, SOURCE, ROUTES4, ROUTES6, OWN, DESTINATION, FLOOD = range(8)
ROUTER, COOKIE = "0e:00:00:00:00:01", 0x5ADC15C0
dp = ofproto_protocol.ProtocolDesc(of.OFP_VERSION)
messages = []


def tag(vlan):
    return vlan | of.OFPVID_PRESENT


def mac(host):
    return f"02:00:00:00:00:{host:02x}"


def rule(table, priority, actions=(), goto=None, more=(), command=of.OFPFC_ADD, out_port=0, timeouts=(0, 0), **match):
    instructions = [p.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, list(actions))] if actions else []
    instructions += list(more) + ([p.OFPInstructionGotoTable(goto)] if goto else [])
    messages.append(
        p.OFPFlowMod(
            dp,
            cookie=COOKIE,
            command=command,
            table_id=table,
            priority=priority,
            out_port=out_port,
            out_group=of.OFPG_ANY if out_port else 0,
            match=p.OFPMatch(**match),
            instructions=instructions,
            hard_timeout=timeouts[0],
            idle_timeout=timeouts[1],
        )
    )


def out(port):
    return p.OFPActionOutput(port, max_len=0)


def controller(length):
    return p.OFPActionOutput(of.OFPP_CONTROLLER, max_len=length)


def assign(**fields):
    return [p.OFPActionSetField(**{name: value}) for name, value in fields.items()]


def track(flags, table, actions=()):
    return p.NXActionCT(flags=flags, zone_src=None, zone_ofs_nbits=10, recirc_table=table, alg=0, actions=list(actions))


events = [1 << of.OFPR_ACTION] * 2, [7] * 2, [3] * 2
messages += [
    p.OFPHello(dp),
    p.OFPFeaturesRequest(dp),
    p.OFPPortDescStatsRequest(dp, 0),
    p.OFPSetConfig(dp, of.OFPC_FRAG_NORMAL, 0),
    p.OFPSetAsync(dp, *events),
    p.OFPDescStatsRequest(dp, 0),
]
rule(of.OFPTT_ALL, 0, command=of.OFPFC_DELETE, out_port=of.OFPP_ANY)
messages += [p.OFPMeterMod(dp, of.OFPMC_DELETE, 0, of.OFPM_ALL), p.OFPGroupMod(dp, of.OFPGC_DELETE, 0, of.OFPG_ALL)]
for meter in of.OFPM_CONTROLLER, of.OFPM_SLOWPATH:
    messages += [
        p.OFPMeterMod(dp, of.OFPMC_DELETE, of.OFPMF_PKTPS, meter),
        p.OFPMeterMod(dp, of.OFPMC_ADD, of.OFPMF_PKTPS, meter, [p.OFPMeterBandDrop(rate=1000)]),
    ]
messages.append(p.OFPMeterMod(dp, of.OFPMC_ADD, of.OFPMF_KBPS | of.OFPMF_STATS, 1, [p.OFPMeterBandDrop(rate=100000)]))
pop = p.OFPActionPopVlan()
messages += [
    p.OFPGroupMod(dp, of.OFPGC_DELETE, 0, 100),
    p.OFPGroupMod(dp, of.OFPGC_ADD, of.OFPGT_ALL, 100, [p.OFPBucket(0, actions=[pop, out(n)]) for n in (1, 2)]),
    p.OFPGroupMod(dp, of.OFPGC_ADD, of.OFPGT_ALL, 101, []),
    p.OFPGroupMod(dp, of.OFPGC_ADD, of.OFPGT_FF, 102, [p.OFPBucket(0, watch_port=n, actions=[out(n)]) for n in (8, 9)]),
]

for table in ACL, VLAN, ROUTES4, ROUTES6, OWN, FLOOD:
    rule(table, 0)
rule(SOURCE, 0, goto=DESTINATION)
rule(DESTINATION, 0, goto=FLOOD)

rule(ACL, 20480, in_port=2, eth_type=0x800, ip_proto=1, ipv4_dst=("10.0.1.0", "255.255.255.0"))
rule(ACL, 20479, [out(9)], in_port=1, eth_type=0x800, ip_proto=6, tcp_dst=(1024, 0xFC00))
rule(
    ACL,
    20478,
    [p.OFPActionPushVlan(0x88A8), *assign(vlan_vid=tag(7), eth_dst=mac(9)), p.OFPActionGroup(102)],
    eth_type=0x88B5,
)
rule(ACL, 20477, [track(0, ACL)], in_port=9, eth_type=0x800, ct_state=(0, 0x20))
nat = p.NXActionNAT(flags=1, range_ipv4_min="10.0.0.250", range_ipv4_max="10.0.0.250")
rule(ACL, 20476, [track(1, VLAN, [nat])], in_port=9, eth_type=0x800, ct_state=(0x21, 0x21), ct_zone=10)
rule(ACL, 20475, [p.NXActionCTClear()] if hasattr(p, "NXActionCTClear") else [], goto=VLAN, in_port=9)
rule(
    ACL,
    20474,
    assign(ip_dscp=46),
    goto=VLAN,
    more=[p.OFPInstructionMeter(1), p.OFPInstructionWriteMetadata(1, 0xFF)],
    eth_type=0x800,
    ip_proto=17,
)
rule(ACL, 20473, [controller(128)], in_port=8, eth_type=0x88CC, eth_dst=("01:80:c2:00:00:00", "ff:ff:ff:ff:ff:f0"))
rule(ACL, 1, goto=VLAN)

rule(VLAN, 4096, goto=SOURCE, in_port=9, vlan_vid=tag(100))
rule(VLAN, 4096, goto=SOURCE, in_port=8)
rule(
    VLAN, 4097, assign(vlan_pcp=1), goto=SOURCE, in_port=7, vlan_vid=(of.OFPVID_PRESENT, of.OFPVID_PRESENT), vlan_pcp=0
)
rule(SOURCE, 20490, eth_type=0x9000)
rule(SOURCE, 20480, eth_src="ff:ff:ff:ff:ff:ff")
rule(FLOOD, 8240, eth_dst=("01:80:c2:00:00:00", "ff:ff:ff:ff:ff:f0"))
for vlan, network, ports in (100, "10.0.0.", (1, 2)), (200, "10.0.1.", (3,)):
    vid = {"vlan_vid": tag(vlan)}
    rule(of.OFPTT_ALL, 0, command=of.OFPFC_DELETE, out_port=of.OFPP_ANY, eth_src=mac(99), **vid)
    rule(SOURCE, 4096, [controller(96)], goto=DESTINATION, **vid)
    rule(SOURCE, 16384, goto=ROUTES4, eth_type=0x800, eth_dst=ROUTER, **vid)
    rule(SOURCE, 16384, goto=ROUTES6, eth_type=0x86DD, eth_dst=ROUTER, **vid)
    rule(SOURCE, 16384, goto=OWN, eth_type=0x806, **vid)
    rule(ROUTES4, 12312, goto=OWN, eth_type=0x800, ipv4_dst=(network + "0", "255.255.255.0"), **vid)
    rule(ROUTES6, 12352, goto=OWN, eth_type=0x86DD, ipv6_dst=("fe80::", "ffff:ffff:ffff:ffff::"), **vid)
    rule(OWN, 12320, [controller(64)], eth_type=0x806, eth_dst="ff:ff:ff:ff:ff:ff", arp_tpa=network + "254")
    rule(
        FLOOD,
        8216,
        [out(9), pop] + [out(n) for n in ports] + [out(of.OFPP_IN_PORT)] * (vlan == 200),
        eth_dst=("33:33:00:00:00:00", "ff:ff:00:00:00:00"),
        **vid,
    )
    rule(FLOOD, 8192, [p.OFPActionGroup(100)] if vlan == 100 else [pop, out(3)], **vid)
    for n in ports:
        rule(DESTINATION, 0, command=of.OFPFC_DELETE, out_port=n)
        rule(
            VLAN,
            4096,
            [p.OFPActionPushVlan(0x8100), *assign(vlan_vid=tag(vlan))],
            goto=SOURCE,
            in_port=n,
            vlan_vid=of.OFPVID_NONE,
        )
        rule(SOURCE, 8191, goto=DESTINATION, timeouts=(7200, 0), in_port=n, eth_src=mac(n), **vid)
        rule(DESTINATION, 8192, [pop, out(n)], timeouts=(0, 10800), eth_dst=mac(n), **vid)
        for source in 100, 200:
            rule(
                ROUTES4,
                12320,
                [*assign(vlan_vid=tag(vlan), eth_src=ROUTER, eth_dst=mac(n)), p.OFPActionDecNwTtl()],
                goto=DESTINATION,
                eth_type=0x800,
                ipv4_dst=network + str(n),
                vlan_vid=tag(source),
            )
rule(OWN, 12319, goto=DESTINATION, eth_type=0x806)
rule(
    OWN,
    12320,
    [controller(194)],
    goto=FLOOD,
    eth_type=0x86DD,
    ip_proto=58,
    icmpv6_type=135,
    eth_dst="33:33:ff:00:00:01",
)
rule(OWN, 12317, [controller(194)], eth_type=0x800, eth_dst=ROUTER)
rule(OWN, 12317, command=of.OFPFC_DELETE_STRICT, out_port=of.OFPP_ANY, eth_type=0x86DD)
rule(FLOOD, 8192, [pop, out(3), out(8)], command=of.OFPFC_MODIFY_STRICT, vlan_vid=tag(200))
messages += [
    p.OFPPacketOut(dp, of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, [out(1), out(2), out(9)], bytes(60)),
    p.OFPFlowStatsRequest(dp),
    p.OFPPortStatsRequest(dp, 0, of.OFPP_ANY),
    p.OFPMeterStatsRequest(dp, 0, of.OFPM_ALL),
    p.OFPBarrierRequest(dp),
]

switch = socket.socket(socket.AF_UNIX)
switch.settimeout(60)
switch.connect(sys.argv[1])
for xid, m in enumerate(messages):
    m.set_xid(xid)
    m.serialize()
    switch.sendall(m.buf)
replies, kind = switch.makefile("rb"), None
while kind != of.OFPT_BARRIER_REPLY:
    _, kind, length, xid = struct.unpack("!BBHI", replies.read(8))
    body = replies.read(length - 8)
    if kind == of.OFPT_ERROR:
        print("refused with", struct.unpack("!HH", body[:4]), messages[xid])
