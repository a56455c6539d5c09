//! Keeps a guest from flooding the console.

/// Lets a burst of messages through in each window of time, and counts the rest.
#[derive(Debug, Default)]
pub struct RateLimit {
    window_start: u64,
    passed: u32,
    dropped: u64,
}

impl RateLimit {
    /// The messages that pass in one window.
    pub const BURST: u32 = 10;
    /// The length of a window.
    pub const WINDOW_SECONDS: u64 = 5;

    /// If a message may pass at second `now`, returns how many were dropped since the last one.
    pub fn admit(&mut self, now: u64) -> Option<u64> {
        if self.passed == 0 || now.wrapping_sub(self.window_start) >= Self::WINDOW_SECONDS {
            self.window_start = now;
            self.passed = 0;
        }
        if self.passed == Self::BURST {
            self.dropped = self.dropped.saturating_add(1);
            return None;
        }
        self.passed += 1;
        Some(core::mem::take(&mut self.dropped))
    }
}
