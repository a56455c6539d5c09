//! Whether an SMMUv3 can confine DMA, by what its ID registers say.

use tock_registers::register_bitfields;
use xomvisor_policy::smmu_queues::{
    EVENT_BITS, MAX_STREAM_BITS, MIN_STREAM_BITS, QUEUE_BITS, SPLIT,
};

register_bitfields![u32,
    IDR0 [
        S1P OFFSET(1) NUMBITS(1) [],
        TTF_AARCH64 OFFSET(3) NUMBITS(1) [],
        COHACC OFFSET(4) NUMBITS(1) [],
        ATS OFFSET(10) NUMBITS(1) [],
        TTENDIAN OFFSET(21) NUMBITS(2) [BigOnly = 0b11],
        STALL_MODEL OFFSET(24) NUMBITS(2) [Forced = 0b10],
        ST_LEVEL OFFSET(27) NUMBITS(2) [TwoLevel = 0b01],
    ],
    IDR1 [
        SIDSIZE OFFSET(0) NUMBITS(6) [],
        EVENTQS OFFSET(16) NUMBITS(5) [],
        CMDQS OFFSET(21) NUMBITS(5) [],
        PRESET OFFSET(29) NUMBITS(2) [],
    ],
    IDR5 [OAS OFFSET(0) NUMBITS(3) [], GRAN4K OFFSET(4) NUMBITS(1) []],
    CR0 [SMMUEN 0, EVENTQEN 2, CMDQEN 3, ATSCHK 4],
];

/// The ID registers that matter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names are the architecture's")]
pub struct Identity {
    pub idr0: u32,
    pub idr1: u32,
    pub idr5: u32,
}

impl Identity {
    /// The first thing that it lacks, if it cannot do the job.
    pub fn lack(self) -> Option<&'static str> {
        let Self { idr0, idr1, idr5 } = self;
        let needs = [
            ((IDR0::S1P::SET + IDR0::TTF_AARCH64::SET).matches_all(idr0), "AArch64 stage 1"),
            (IDR5::GRAN4K.is_set(idr5), "4 KiB pages"),
            (!IDR0::TTENDIAN::BigOnly.matches_all(idr0), "little-endian tables"),
            (IDR0::COHACC.is_set(idr0), "coherent access to its tables"),
            (
                IDR0::ST_LEVEL::TwoLevel.matches_all(idr0) || self.is_linear(),
                "two-level stream tables",
            ),
            // Stalled DMA waits for a driver, and the hypervisor takes no interrupt.
            (!IDR0::STALL_MODEL::Forced.matches_all(idr0), "a way to abort DMA without stalling"),
            (!IDR1::PRESET.is_set(idr1), "tables and queues that software can place"),
            (IDR1::CMDQS.read(idr1) >= QUEUE_BITS, "room in its command queue"),
            (IDR1::EVENTQS.read(idr1) >= EVENT_BITS, "room in its event queue"),
        ];
        needs.into_iter().find(|(has, _)| !has).map(|(_, need)| need)
    }

    /// The size of the stream IDs to serve, if devices use `wanted` bits. A stream whose ID has more has no entry,
    /// and all of its DMA aborts.
    pub fn stream_bits(self, wanted: u32) -> u32 {
        IDR1::SIDSIZE.read(self.idr1).min(wanted.clamp(MIN_STREAM_BITS, MAX_STREAM_BITS))
    }

    /// Whether it has so few streams that one table of the second level holds them all.
    pub fn is_linear(self) -> bool {
        IDR1::SIDSIZE.read(self.idr1) <= SPLIT
    }

    /// The code for the size of its physical addresses.
    pub fn address_size(self) -> u32 {
        IDR5::OAS.read(self.idr5)
    }

    /// The values of CR0 that turn it on, in order: the queues, and then translation.
    ///
    /// With ATS a PCI device can mark its DMA as translated already. That bypasses the SMMU unless ATSCHK
    /// makes it look at the stream's entry, which allows none. The bit is RES0 without ATS.
    pub fn controls(self) -> [u32; 2] {
        let commands =
            CR0::CMDQEN::SET + CR0::EVENTQEN::SET + CR0::ATSCHK.val(IDR0::ATS.read(self.idr0));
        [commands.value, (commands + CR0::SMMUEN::SET).value]
    }
}
