//! The end of a kernel that has taken an exception which it cannot safely resume, or even report.

use aarch64_cpu::registers::{ELR_EL1, ESR_EL1, FAR_EL1, Readable, SP_EL1};
use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::call::Halt;
use xomvisor_memory::Virtual;

use crate::arch::cpu;
use crate::drivers::firmware;
use crate::guest::{Guest, power};

/// `link` is the kernel's LR. No other general-purpose register is logged, since it could hold a key.
pub fn request(guest: &Guest, reason: u64, link: u64) -> ! {
    let cause = match Halt::from_number(reason) {
        Some(Halt::Marked) if is_in_setter(guest) => "the key setter was interrupted",
        Some(Halt::Marked) => "an exception came in code whose registers must not be saved",
        Some(Halt::Entry) => "an exception came in the kernel's entry code",
        Some(Halt::Overflow) => "the kernel's stack has overflowed",
        _ => "the kernel has asked for it",
    };
    // An address here can show a signature, which must be of no use by then.
    power::stop_guest(guest);
    log::error!(
        "exception on CPU {}: pc {:#x}, lr {link:#x}, sp {:#x}, esr {:#x}, far {:#x}",
        cpu::index(),
        ELR_EL1.get(),
        SP_EL1.get(),
        ESR_EL1.get(),
        FAR_EL1.get(),
    );
    log::error!("halting, because {cause}");
    firmware::power_off()
}

/// Whether the exception came from the setter's page, at the kernel's own address.
fn is_in_setter(guest: &Guest) -> bool {
    let (Some(kernel), Some(header)) = (guest.kernel, guest.header.get()) else { return false };
    let setter = *header + u64::from(kernel.parts.setter);
    Virtual(ELR_EL1.get()).offset_from(setter) < PAGE_SIZE
}
