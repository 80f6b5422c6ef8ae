"""The pure parts of `pfdf enforce`: intervals, numbers, counts, and the steps that write a table."""

import random

import pytest

from pfdf.matching.match import Precedence
from pfdf.packets.enforcing import learnt
from pfdf.packets.enforcing.applications import Numbers, read_application
from pfdf.packets.enforcing.claims import Block, Claim, intervals, merged, updated_intervals
from pfdf.packets.enforcing.counters import Amount, UeCounter
from pfdf.packets.enforcing.counts import Ledger, UeKey
from pfdf.packets.enforcing.layout import Layout, chain_of, counter_name
from pfdf.packets.enforcing.policy import EnforcePolicy
from pfdf.packets.enforcing.rules import Rules
from pfdf.packets.enforcing.table import DOWNLINK, Item, commands
from pfdf.packets.naming.lookups import Lookup

UE = bytes([10, 45, 0, 2])


def test_intervals_give_each_address_the_claims_of_all_blocks_around_it():
    chance = random.Random(1)
    for _ in range(100):
        blocks = []
        for application_id in "abcde":
            block = Block.around(32, chance.randrange(64), chance.randint(26, 32))
            order = Precedence(0, 0, -block.prefix_length, 0, 0, application_id)
            blocks.append((block, (Claim(order, protocol=chance.choice([None, 6])),)))
        found = intervals(sorted(blocks, key=lambda pair: pair[0]), 32)
        for address in range(65):
            expected = merged((), tuple(claims[0] for block, claims in blocks if block.first <= address < block.end))
            assert [each.claims for each in found if each.first <= address < each.end] == (
                [expected] if expected else []
            )


def test_updating_some_blocks_gives_the_same_intervals_as_cutting_up_all():
    chance = random.Random(2)
    blocks = {}
    present = []
    for _ in range(500):
        changed = [Block.around(32, chance.randrange(64), chance.choice([0, 26, 28, 30, 31, 32])) for _ in range(2)]
        for block in changed:
            order = Precedence(0, 0, 0, 0, 0, chance.choice("ab"))
            blocks[block] = (Claim(order, protocol=chance.choice([None, 6])),)
            if chance.random() < 0.6:
                del blocks[block]
        present = updated_intervals(present, changed, blocks.items())
        assert present == intervals(sorted(blocks.items()), 32)


def test_numbers_stay_within_the_mask_outlive_a_restart_and_are_not_soon_reused():
    numbers = Numbers(0x700, {"kept": 0x300, "of another mask": 0x10000})
    assert [numbers.give(name) for name in ("kept", "a", "b")] == [0x300, 0x400, 0x500]
    numbers.release("a")
    assert [numbers.give(name) for name in "cdefg"] == [0x600, 0x700, 0x200, 0x400, None]


@pytest.mark.parametrize(
    "pfd",
    [
        {"urls": ["http://a.example/"], "domainNames": ["a.example"]},
        {"domainNames": ["a.example"], "flowDescriptions": ["permit out 6 from any to any established"]},
        {"domainNames": ["^(a"], "flowDescriptions": ["permit out ip from any to any"]},
    ],
)
def test_a_pfd_that_loses_a_whole_list_is_left_out_and_never_widened(pfd):
    application = read_application("a", {"p": pfd}, watches_dns=True)
    assert (application.pfds, application.blocks, len(application.skipped)) == ({}, {}, 1)


def downlink_bytes(ledger, **bytes_by_id):
    readings = {counter_name(chain_of(name), DOWNLINK): Amount(1, count) for name, count in bytes_by_id.items()}
    ue_readings = [UeCounter(UE, 1, DOWNLINK, Amount(1, bytes_by_id["guess"]))]
    totals = ledger.totals(bytes_by_id, readings, ue_readings, {1: "guess"})
    by_application = {name: counts.bytes_down for name, counts in totals.applications.items()}
    assert totals.ue_bytes == {
        UeKey(name, "10.45.0.2", "downlink"): count for name, count in by_application.items() if count
    }
    return by_application


def test_bytes_from_before_a_verdict_move_and_no_total_ever_falls():
    ledger = Ledger(counts_each_ue=True)
    assert downlink_bytes(ledger, guess=100, right=0) == {"guess": 100, "right": 0}
    ledger.move(UE, DOWNLINK, Amount(1, 500), "guess", "right")
    assert downlink_bytes(ledger, guess=500, right=0) == {"guess": 100, "right": 500}
    assert downlink_bytes(ledger, guess=800, right=0) == {"guess": 300, "right": 500}
    assert downlink_bytes(ledger, guess=7, right=0) == {"guess": 307, "right": 500}  # The table was made anew.


def test_made_up_names_take_bounded_room_and_the_frequent_one_stays():
    ledger = Ledger(counts_each_ue=False)
    for number in range(30_000):
        ledger.note_unrecognised(f"{number}.example" if number % 100 else "frequent.example")
    assert ledger.totals([], {}, [], {}).frequent_names[0] == ("frequent.example", 300)
    assert len(ledger._names) <= 10_000


def test_a_changed_chain_is_flushed_and_filled_in_one_step_and_before_what_it_left_is_deleted():
    old = {"a": Item("chain", "", ("goto b",)), "b": Item("chain")}
    steps = commands(old, {"a": Item("chain", "", ("accept",))})
    assert steps[1].startswith("flush chain inet pfdf a\n")
    assert "accept" in steps[1]
    assert steps[-1] == "delete chain inet pfdf b"


def test_a_ue_counter_that_one_listing_skips_is_not_counted_again():
    ledger = Ledger(counts_each_ue=True)
    listed = [UeCounter(UE, 1, DOWNLINK, Amount(1, 1000))]
    totals = [ledger.totals(["a"], {}, readings, {1: "a"}).ue_bytes for readings in (listed, [], listed)]
    assert totals == [{UeKey("a", "10.45.0.2", "downlink"): 1000}] * 3


def test_a_marks_label_stays_when_another_mark_is_added():
    def route_rules(marks):
        return set(Layout(EnforcePolicy(["ogstun"], marks=marks)).frame(1)["route"].lines)

    assert route_rules({"video": 7}) < route_rules({"video": 7, "other": 3})


def test_lookups_of_unlisted_names_leave_room_for_listed_ones(monkeypatch):
    monkeypatch.setattr(learnt, "MAX_LOOKUPS", 20)
    monkeypatch.setattr(learnt, "_MAX_LOOKUPS_FOR_UNLISTED", 10)
    rules = Rules(EnforcePolicy(["ogstun"], ["192.0.2.53"]))
    rules.change({"video": {"p": {"domainNames": ["video.example"]}}})
    rules.learn(UE, Lookup(("unlisted.example",), [bytes([192, 0, 2, last]) for last in range(30)], 60), now=0)
    assert rules.learn(UE, Lookup(("video.example",), [bytes([198, 51, 100, 1])], 60), now=0)


def test_small_objects_share_a_table_block_since_each_block_costs_nft_much_memory():
    table = {f"chain{number}": Item("chain", "", (f"meta mark set {number}",)) for number in range(3000)}
    script = "\n".join(commands({}, table))
    assert script.count("table inet pfdf {") < 50
    assert script.count("meta mark set") == len(table)
