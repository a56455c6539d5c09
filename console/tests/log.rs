//! What goes into the log, and what stays there.

use std::fmt::Write;

use xomvisor_console::journal::Journal;
use xomvisor_console::rate_limit::RateLimit;
use xomvisor_console::uart::State;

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
fn a_burst_passes_in_each_window_and_the_rest_is_counted() {
    let mut limit = RateLimit::default();
    for start in [103, 103 + RateLimit::WINDOW_SECONDS] {
        assert_eq!(limit.admit(start), Some(if start == 103 { 0 } else { 2 }));
        assert!((1..RateLimit::BURST).all(|_| limit.admit(start) == Some(0)));
        assert_eq!(
            [limit.admit(start), limit.admit(start + RateLimit::WINDOW_SECONDS - 1)],
            [None, None]
        );
    }
}

#[test]
fn the_first_window_starts_with_the_first_message() {
    let mut limit = RateLimit::default();
    assert!((0..RateLimit::BURST).all(|_| limit.admit(4).is_some()));
    assert_eq!(limit.admit(4 + RateLimit::WINDOW_SECONDS - 1), None);
}

#[test]
fn a_state_of_a_uart_depends_on_its_own_bit_alone() {
    let holds = |state: State| [0, 1 << 5, !(1 << 5)].map(|status| state.holds(status));
    assert_eq!(holds(State::Set(5)), [false, true, false]);
    assert_eq!(holds(State::Clear(5)), [true, false, true]);
}

#[test]
fn lines_of_any_length_leave_room_for_the_next() {
    for length in (1000..20_000).step_by(1000) {
        let mut journal = Journal::EMPTY;
        write!(journal, "{}last", format!("{}\n", "x".repeat(length)).repeat(20)).unwrap();
        assert!(text(&journal).ends_with("x\nlast"));
    }
}
