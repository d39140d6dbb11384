package flow_test

import (
	"encoding/json"
	"os/exec"
	"strings"
	"testing"

	"weir/dataplane/flow"
)

// specification returns OpenFlow 1.4's constants by name, as OS-Ken has them.
func specification(t *testing.T) (numbers map[string]uint64) {
	t.Helper()
	out, err := exec.Command("/usr/bin/python3", "-c", `
import json
from os_ken.ofproto import ofproto_v1_4 as p
print(json.dumps({k: v for k, v in vars(p).items() if type(v) is int and v >= 0}))`).Output()
	if err != nil {
		t.Skipf("needs python3-os-ken: %v", err)
	}
	if err := json.Unmarshal(out, &numbers); err != nil {
		t.Fatal(err)
	}
	return numbers
}

type named[T ~uint8 | ~uint16 | ~uint32] map[string]T

func (n named[T]) check(t *testing.T, spec map[string]uint64, prefix string) {
	t.Helper()
	for name, got := range n {
		if want, ok := spec[prefix+name]; !ok || uint64(got) != want {
			t.Errorf("%s%s is %#x, want %#x (known: %v)", prefix, name, uint64(got), want, ok)
		}
	}
}

func TestNumbersAreOpenFlows(t *testing.T) {
	spec := specification(t)
	for f := range flow.Fields() {
		const basicClass = 0x8000 << 16
		if f != flow.Pass {
			named[uint32]{strings.ToUpper(f.String()): basicClass | uint32(f)<<9 | uint32(f.Bytes())}.check(t, spec, "OXM_OF_")
		}
	}
	named[flow.ActionType]{
		"OUTPUT": flow.Output, "COPY_TTL_OUT": flow.CopyTTLOut, "COPY_TTL_IN": flow.CopyTTLIn, "SET_MPLS_TTL": flow.SetMPLSTTL,
		"DEC_MPLS_TTL": flow.DecMPLSTTL, "PUSH_VLAN": flow.PushVLAN, "POP_VLAN": flow.PopVLAN, "PUSH_MPLS": flow.PushMPLS,
		"POP_MPLS": flow.PopMPLS, "SET_QUEUE": flow.SetQueue, "GROUP": flow.ToGroup, "SET_NW_TTL": flow.SetTTL,
		"DEC_NW_TTL": flow.DecTTL, "SET_FIELD": flow.SetField, "PUSH_PBB": flow.PushPBB, "POP_PBB": flow.PopPBB,
	}.check(t, spec, "OFPAT_")
	named[uint32]{
		"P_IN_PORT": flow.PortIn, "P_TABLE": flow.PortTable, "P_NORMAL": flow.PortNormal, "P_FLOOD": flow.PortFlood,
		"P_ALL": flow.PortAll, "P_CONTROLLER": flow.PortController, "P_LOCAL": flow.PortLocal, "P_ANY": flow.PortAny,
		"G_MAX": flow.MaxGroupID, "G_ALL": flow.AllGroups, "G_ANY": flow.AnyGroup, "TT_ALL": flow.AllTables,
		"M_MAX": flow.MaxMeterID, "M_CONTROLLER": flow.ControllerMeter, "M_ALL": flow.AllMeters,
		"VID_PRESENT": flow.VLANPresent, "CML_NO_BUFFER": flow.WholeFrame, "_DEFAULT_PRIORITY": flow.DefaultPriority,
	}.check(t, spec, "OFP")
	named[flow.RuleFlags]{
		"SEND_FLOW_REM": flow.SendRemoved, "CHECK_OVERLAP": flow.CheckOverlap, "RESET_COUNTS": flow.ResetCounts,
		"NO_PKT_COUNTS": flow.NoPacketCounts, "NO_BYT_COUNTS": flow.NoByteCounts,
	}.check(t, spec, "OFPFF_")
	named[flow.RemovedReason]{
		"IDLE_TIMEOUT": flow.RemovedIdle, "HARD_TIMEOUT": flow.RemovedHard, "DELETE": flow.RemovedDelete,
		"GROUP_DELETE": flow.RemovedGroupDelete, "METER_DELETE": flow.RemovedMeterDelete, "EVICTION": flow.RemovedEviction,
	}.check(t, spec, "OFPRR_")
	named[flow.PacketInReason]{
		"TABLE_MISS": flow.ReasonTableMiss, "APPLY_ACTION": flow.ReasonApplyAction, "INVALID_TTL": flow.ReasonInvalidTTL,
		"ACTION_SET": flow.ReasonActionSet, "GROUP": flow.ReasonGroup, "PACKET_OUT": flow.ReasonPacketOut,
	}.check(t, spec, "OFPR_")
	named[flow.PortConfig]{
		"PORT_DOWN": flow.PortDown, "NO_RECV": flow.PortNoReceive, "NO_FWD": flow.PortNoForward, "NO_PACKET_IN": flow.PortNoPacketIn,
	}.check(t, spec, "OFPPC_")
	named[flow.GroupType]{"ALL": flow.GroupAll, "SELECT": flow.GroupSelect, "INDIRECT": flow.GroupIndirect, "FF": flow.GroupFailover}.check(t, spec, "OFPGT_")
	named[flow.MeterFlags]{"KBPS": flow.MeterKbps, "PKTPS": flow.MeterPktps, "BURST": flow.MeterBurst, "STATS": flow.MeterStatistics}.check(t, spec, "OFPMF_")
	named[flow.BandType]{"DROP": flow.BandDrop, "DSCP_REMARK": flow.BandRemark}.check(t, spec, "OFPMBT_")

	for kind, codes := range errorCodes {
		errorType, prefix, _ := strings.Cut(kind, " ")
		for name, code := range codes {
			named[flow.Code]{errorType: code >> 16}.check(t, spec, "OFPET_")
			named[flow.Code]{name: code & 0xffff}.check(t, spec, prefix)
		}
	}
}

// errorCodes is keyed by an error type and the prefix of its codes' names.
var errorCodes = map[string]named[flow.Code]{
	"BAD_REQUEST OFPBRC_": {"BAD_TABLE_ID": flow.BadRequestTable, "BAD_PORT": flow.BadRequestPort, "BAD_PACKET": flow.BadPacket},
	"BAD_ACTION OFPBAC_": {
		"BAD_TYPE": flow.BadActionType, "BAD_OUT_PORT": flow.BadOutPort, "BAD_ARGUMENT": flow.BadArgument, "TOO_MANY": flow.TooManyActions,
		"BAD_OUT_GROUP": flow.BadOutGroup, "MATCH_INCONSISTENT": flow.MatchInconsistent, "BAD_SET_TYPE": flow.BadSetType, "BAD_SET_ARGUMENT": flow.BadSetArgument,
	},
	"BAD_INSTRUCTION OFPBIC_": {"UNKNOWN_INST": flow.UnknownInstruction, "BAD_TABLE_ID": flow.BadNextTable},
	"BAD_MATCH OFPBMC_": {
		"BAD_WILDCARDS": flow.BadWildcards, "BAD_FIELD": flow.BadField, "BAD_VALUE": flow.BadValue,
		"BAD_MASK": flow.BadMask, "BAD_PREREQ": flow.BadPrerequisite, "DUP_FIELD": flow.DuplicateField,
	},
	"FLOW_MOD_FAILED OFPFMFC_": {"TABLE_FULL": flow.TableFull, "BAD_TABLE_ID": flow.BadTable, "OVERLAP": flow.Overlap, "BAD_FLAGS": flow.BadRuleFlags},
	"GROUP_MOD_FAILED OFPGMFC_": {
		"GROUP_EXISTS": flow.GroupExists, "INVALID_GROUP": flow.InvalidGroup, "OUT_OF_GROUPS": flow.OutOfGroups,
		"OUT_OF_BUCKETS": flow.OutOfBuckets, "CHAINING_UNSUPPORTED": flow.ChainingUnsupported, "LOOP": flow.GroupLoop,
		"UNKNOWN_GROUP": flow.UnknownGroup, "CHAINED_GROUP": flow.ChainedGroup, "BAD_TYPE": flow.BadGroupType, "BAD_WATCH": flow.BadWatch,
	},
	"PORT_MOD_FAILED OFPPMFC_":  {"BAD_PORT": flow.BadPort, "BAD_HW_ADDR": flow.BadPortMAC, "BAD_CONFIG": flow.BadPortConfig},
	"TABLE_MOD_FAILED OFPTMFC_": {"BAD_TABLE": flow.BadSetTable, "BAD_CONFIG": flow.BadTableConfig},
	"METER_MOD_FAILED OFPMMFC_": {
		"METER_EXISTS": flow.MeterExists, "INVALID_METER": flow.InvalidMeter, "UNKNOWN_METER": flow.UnknownMeter, "BAD_FLAGS": flow.BadMeterFlags,
		"BAD_RATE": flow.BadRate, "BAD_BAND": flow.BadBand, "OUT_OF_METERS": flow.OutOfMeters, "OUT_OF_BANDS": flow.OutOfBands,
	},
}
