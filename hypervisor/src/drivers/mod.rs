//! The devices that the hypervisor itself touches, and firmware. None of them knows of the guest.

pub mod console;
pub mod firmware;
pub mod gic;
pub mod its;
pub mod smmu;
