//! The spaces of modifiers, which let one key serve every use.
//!
//! A modifier's top 16 bits say which space it is in, and the code that makes it fixes them. So whatever
//! else goes into it, a signature for one use is never good for another.

use std::ops::RangeInclusive;

/// What is signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Space {
    /// A function pointer for its type, or a label for its function.
    Types,
    /// A sleeping task's SP or LR, or a stack.
    Tasks,
    /// One word of an exception frame or of a new task.
    FrameWords,
    /// A listed function pointer.
    FunctionMembers,
    /// A listed data pointer.
    DataMembers,
    /// The sum of a frame's words.
    FrameSums,
    /// A return address, for its function's number.
    NumberedReturns,
    /// A return address, for its function's address: in a module, or in assembly.
    AddressedReturns,
}

/// How many constants at the start of each space for members are left for Linux's own code to name.
const NAMED_IN_CODE: u16 = 0x100;

impl Space {
    /// Every one.
    pub const ALL: [Self; 8] = [
        Self::Types,
        Self::Tasks,
        Self::FrameWords,
        Self::FunctionMembers,
        Self::DataMembers,
        Self::FrameSums,
        Self::NumberedReturns,
        Self::AddressedReturns,
    ];

    /// The top 16 bits of its modifiers.
    pub const fn tops(self) -> RangeInclusive<u16> {
        match self {
            Self::Types => 0..=0,
            Self::Tasks => 0x0001..=0x00ff,
            Self::FrameWords => 0x0100..=0x01ff,
            Self::FunctionMembers => 0x1000..=0x3fff,
            Self::DataMembers => 0x4000..=0x6fff,
            Self::FrameSums => 0x7000..=0x7fff,
            Self::NumberedReturns => 0x8000..=0xefff,
            Self::AddressedReturns => 0xf000..=0xffff,
        }
    }

    /// The one that has these top bits.
    pub fn of(top: u16) -> Option<Self> {
        Self::ALL.into_iter().find(|space| space.tops().contains(&top))
    }

    /// The constant in a space for members that a hash picks.
    pub fn constant_for(self, hash: u32) -> u16 {
        let first = self.tops().start() + NAMED_IN_CODE;
        let last = *self.tops().end();
        first + (hash % u32::from(last - first + 1)) as u16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_modifier_is_in_two_spaces() {
        for top in 0..=u16::MAX {
            let holders = Space::ALL.iter().filter(|space| space.tops().contains(&top));
            assert!(holders.count() <= 1, "{top:#x}");
        }
    }

    #[test]
    fn a_members_constant_stays_in_its_space_and_clear_of_the_named_ones() {
        for space in [Space::FunctionMembers, Space::DataMembers] {
            for constant in (0..0x10000).chain([u32::MAX]).map(|hash| space.constant_for(hash)) {
                assert_eq!([constant, constant - NAMED_IN_CODE].map(Space::of), [Some(space); 2]);
            }
        }
    }
}
