//! The kinds of page, and the descriptor attributes that enforce each.

use core::fmt;

use tock_registers::{LocalRegisterCopy, register_bitfields};

register_bitfields![u64,
    Stage2 [
        MEM_ATTR OFFSET(2) NUMBITS(4) [DeviceNGnRE = 0b0001, WriteBack = 0b1111],
        S2AP OFFSET(6) NUMBITS(2) [None = 0b00, Read = 0b01, ReadWrite = 0b11],
        SH OFFSET(8) NUMBITS(2) [Inner = 0b11],
        AF OFFSET(10) NUMBITS(1) [],
        /// Bit 53 is FEAT_XNX's.
        XN OFFSET(53) NUMBITS(2) [Anyone = 0b00, El0Only = 0b01, Nobody = 0b10, El1Only = 0b11],
        /// Ignored by hardware. It holds the [`Page`].
        KIND OFFSET(55) NUMBITS(4) [],
    ],
    Stage1 [
        ATTR_INDEX OFFSET(2) NUMBITS(3) [WriteBack = 0, Device = 1],
        /// AP\[1\] is RES1 in a regime with one exception level.
        AP OFFSET(6) NUMBITS(2) [ReadWrite = 0b01, Read = 0b11],
        SH OFFSET(8) NUMBITS(2) [Inner = 0b11],
        AF OFFSET(10) NUMBITS(1) [],
        XN OFFSET(54) NUMBITS(1) [],
    ],
];

/// What a page is to the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Page {
    /// Not there: the hypervisor's memory, or nothing at all.
    Hidden,
    /// A device's registers.
    Device,
    /// RAM without restrictions.
    Open,
    /// The key setter: EL1 can execute it, and that is all.
    Setter,
}

impl Page {
    const ALL: [Self; 4] = [Self::Hidden, Self::Device, Self::Open, Self::Setter];

    /// Its stage-2 attributes, or `None` if it is not mapped. Without FEAT_XNX, `split_execute` is
    /// false and what either exception level may execute, both may.
    pub fn stage2(self, split_execute: bool) -> Option<u64> {
        use Stage2::{AF, KIND, MEM_ATTR, S2AP, SH, XN};
        let ram = MEM_ATTR::WriteBack + SH::Inner;
        let only = |level| if split_execute { level } else { XN::Anyone };
        let access = match self {
            Self::Hidden => return None,
            Self::Device => MEM_ATTR::DeviceNGnRE + S2AP::ReadWrite + XN::Nobody,
            Self::Open => ram + S2AP::ReadWrite + XN::Anyone,
            Self::Setter => ram + S2AP::None + only(XN::El1Only),
        };
        Some((access + AF::SET + KIND.val(self as u64)).value)
    }

    /// The inverse of [`Self::stage2`].
    pub fn from_stage2(attributes: Option<u64>) -> Self {
        let kind = LocalRegisterCopy::<u64, _>::new(attributes.unwrap_or(0)).read(Stage2::KIND);
        Self::ALL.into_iter().find(|page| *page as u64 == kind).unwrap_or(Self::Hidden)
    }
}

impl fmt::Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Hidden => "hidden memory",
            Self::Device => "a device",
            Self::Open => "RAM",
            Self::Setter => "the key setter",
        })
    }
}

/// What a page is to the hypervisor itself. No kind is both writable and executable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Own {
    /// Its code.
    Code,
    /// Its constants.
    Constant,
    /// Its variables, or the guest's RAM.
    Data,
    /// A device's registers.
    Device,
}

impl Own {
    /// The MAIR value that gives [`Self::stage1`]'s attribute indices their meaning: write-back
    /// memory, then Device-nGnRE.
    pub const MAIR: u64 = 0x04_ff;

    /// Its stage-1 attributes.
    pub fn stage1(self) -> u64 {
        use Stage1::{AF, AP, ATTR_INDEX, SH, XN};
        let ram = ATTR_INDEX::WriteBack + SH::Inner;
        let access = match self {
            Self::Code => ram + AP::Read,
            Self::Constant => ram + AP::Read + XN::SET,
            Self::Data => ram + AP::ReadWrite + XN::SET,
            Self::Device => ATTR_INDEX::Device + AP::ReadWrite + XN::SET,
        };
        (access + AF::SET).value
    }
}
