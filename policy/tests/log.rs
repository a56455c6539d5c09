//! What goes into the log, and what stays there.

use std::fmt::Write;

use xomvisor_policy::journal::Journal;
use xomvisor_policy::smmu::{Event, Master};

fn text(journal: &Journal) -> String {
    let bytes = (0..).step_by(8).flat_map(|offset| journal.word(offset).to_le_bytes());
    String::from_utf8(bytes.take_while(|byte| *byte != 0).collect()).unwrap()
}

#[test]
fn any_offset_can_be_read() {
    let mut journal = Journal::EMPTY;
    write!(journal, "abc").unwrap();
    assert_eq!([1, 3, 4, u64::MAX].map(|offset| journal.word(offset)), [0x6362, 0, 0, 0]);
}

#[test]
fn a_flood_leaves_the_first_lines_and_the_last_and_all_are_whole() {
    let mut journal = Journal::EMPTY;
    (0..10_000).for_each(|number| writeln!(journal, "line {number}").unwrap());
    let text = text(&journal);
    let numbers: Vec<u32> =
        text.lines().map(|line| line["line ".len()..].parse().unwrap()).collect();
    let gaps: Vec<_> = numbers.windows(2).filter(|pair| pair[1] != pair[0] + 1).collect();
    assert!(matches!(gaps[..], [[400..600, 8000..9300]]), "{gaps:?}");
    assert_eq!((numbers[0], numbers.last()), (0, Some(&9999)));
}

#[test]
fn one_endless_line_does_no_harm() {
    let mut journal = Journal::EMPTY;
    write!(journal, "{}y", "x".repeat(100_000)).unwrap();
    assert!(text(&journal).ends_with("xy"));
}

#[test]
fn refused_dma_is_told_by_its_device_and_address() {
    let masters = [
        Master { name: "usb@1", streams: 5..6, requester: None },
        Master { name: "pcie@2", streams: 0x100..0x900, requester: Some(0x8000) },
    ];
    let told = |stream: u64, kind: u64, access| {
        Event([stream << 32 | kind, access, 0xabc, 0], &masters).to_string()
    };
    assert_eq!(told(5, 0x10, 1 << 35), "DMA read at physical 0xabc, by usb@1");
    assert_eq!(
        told(0x21a, 0x13, !(1 << 35)),
        "DMA write at physical 0xabc, by device 81:03.2 of pcie@2"
    );
    assert_eq!(told(6, 2, 0), "DMA that caused the SMMU's event 0x2, by stream 0x6");
}
