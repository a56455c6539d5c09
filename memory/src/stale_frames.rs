//! The frames whose descriptors have changed since the TLBs were last invalidated.

use crate::{Frame, Physical, Tlb};

/// Beyond this many, one invalidation of everything costs less than one for each frame.
const MOST_LISTED: usize = 16;

pub(crate) struct StaleFrames {
    listed: [Frame; MOST_LISTED],
    count: usize,
    /// Set once the list no longer says it all.
    is_everything: bool,
}

impl StaleFrames {
    pub const NONE: Self =
        Self { listed: [Physical(0).frame(); MOST_LISTED], count: 0, is_everything: false };

    pub fn add(&mut self, frame: Frame) {
        if self.count == MOST_LISTED {
            self.add_everything();
            return;
        }
        self.listed[self.count] = frame;
        self.count += 1;
    }

    pub fn add_everything(&mut self) {
        self.is_everything = true;
    }

    /// Has `tlb` forget them.
    pub fn invalidate(&self, tlb: &dyn Tlb) {
        if self.is_everything {
            tlb.invalidate();
        } else {
            tlb.invalidate_frames(&self.listed[..self.count]);
        }
    }
}
