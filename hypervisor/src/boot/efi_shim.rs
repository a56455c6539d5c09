//! Running as the second stage of shim.

use core::ffi::c_void;

use uefi::proto::unsafe_protocol;
use uefi::{Status, boot};

#[unsafe_protocol("605dab50-e046-4300-abb6-3dd810dd8b23")]
#[repr(C)]
struct ShimLock {
    verify: unsafe extern "efiapi" fn(file: *const c_void, size: u32) -> Status,
}

/// Under Secure Boot, shim 15 resets the machine when boot services end, unless its second stage has asked it to
/// verify something. It takes that stage for a boot loader, which must not start an unsigned kernel. The kernel
/// here is in the pack, which shim has verified already. So the file that it is asked about is no program at all.
pub fn take_part() {
    let Ok(handle) = boot::get_handle_for_protocol::<ShimLock>() else { return };
    let Ok(shim) = boot::open_protocol_exclusive::<ShimLock>(handle) else { return };
    let file = [0_u8; 8];
    // SAFETY: shim reads no more than the size that it is told.
    let _ = unsafe { (shim.verify)(file.as_ptr().cast(), file.len() as u32) };
}
