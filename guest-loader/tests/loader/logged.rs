//! What the loader logs, for each test apart.

use std::cell::RefCell;

use log::{LevelFilter, Log, Metadata, Record};

thread_local! {
    static LINES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

struct Logger;

impl Log for Logger {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        LINES.with_borrow_mut(|lines| lines.push(record.args().to_string()));
    }

    fn flush(&self) {}
}

/// The lines that `act` logs and that have `words` in them.
pub fn lines_with<T>(words: &str, act: impl FnOnce() -> T) -> Vec<String> {
    // Only the first test to come here installs it.
    let _ = log::set_logger(&Logger);
    log::set_max_level(LevelFilter::Info);
    LINES.take();
    act();
    LINES.take().into_iter().filter(|line| line.contains(words)).collect()
}
