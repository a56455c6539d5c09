//! Having UEFI measure this boot, and keeping its log for the guest. Firmware drives the TPM.

use alloc::string::String;

use uefi::proto::unsafe_protocol;
use uefi::{Guid, Status, StatusExt, boot, guid};
use uefi_raw::Boolean;
use uefi_raw::protocol::tcg::v2::{
    Tcg2BootServiceCapability, Tcg2EventLogFormat, Tcg2HashLogExtendEventFlags, Tcg2Protocol,
};
use xomvisor_guest_loader::event_log::Log;
use xomvisor_guest_loader::measurements::PCR;
use xomvisor_memory::Region;

use super::efi_record;
use crate::arch::own_memory::ram;

/// The table to which firmware adds each event that follows the first request for its log.
const FINAL_EVENTS: Guid = guid!("1e2ed096-30e2-4254-bd89-863bbef82325");
/// In that table the count of events follows a version, and the events follow that.
const FINAL_COUNT: u64 = 8;
const FINAL_START: u64 = 16;

/// Firmware does not say how large its tables are. Only the events that it has announced are read, within this.
const LARGEST_LOG: u64 = 16 << 20;
/// More than the events take that firmware adds as its services end.
const ROOM_FOR_LAST_EVENTS: usize = 4096;

/// From the TCG's EFI Protocol Specification: the size and the version of an event's header.
const HEADER_SIZE: u32 = 14;
const HEADER_VERSION: u16 = 1;
/// The type of an event that a boot loader defines.
const EV_IPL: u32 = 0xd;

/// The crate's own does not say where the log is.
#[unsafe_protocol(Tcg2Protocol::GUID)]
#[repr(transparent)]
struct Tcg2(Tcg2Protocol);

/// The log that firmware has kept so far.
pub struct EventLog {
    place: Region,
    /// The table of final events, and how many it had by then.
    final_events: Option<(u64, u64)>,
}

/// Whether firmware may have measured this boot. It may offer the protocol with no TPM behind it, but EDK2
/// also says that there is none after any error of one that has active banks.
pub fn is_present() -> bool {
    let Ok(handle) = boot::get_handle_for_protocol::<Tcg2>() else { return false };
    let Ok(mut tcg) = boot::open_protocol_exclusive::<Tcg2>(handle) else { return true };
    let size = size_of::<Tcg2BootServiceCapability>() as u8;
    let mut found = Tcg2BootServiceCapability { size, ..Default::default() };
    // SAFETY: firmware writes no more than the size that it is told.
    let status = unsafe { (tcg.0.get_capability)(&raw mut tcg.0, &raw mut found) };
    status.is_error() || found.tpm_present_flag != 0 || !found.active_pcr_banks.is_empty()
}

/// Extends the PCR with each event. Returns the log, if firmware has a sound one.
pub fn measure(events: &[String]) -> uefi::Result<Option<EventLog>> {
    let mut tcg = boot::open_protocol_exclusive::<Tcg2>(boot::get_handle_for_protocol::<Tcg2>()?)?;
    for text in events {
        extend(&mut tcg.0, text.as_bytes())?;
    }
    Ok(find_log(&mut tcg.0))
}

fn extend(tcg: &mut Tcg2Protocol, text: &[u8]) -> uefi::Result {
    let size = 4 + HEADER_SIZE + text.len() as u32;
    let event = [
        &size.to_le_bytes()[..],
        &HEADER_SIZE.to_le_bytes(),
        &HEADER_VERSION.to_le_bytes(),
        &PCR.to_le_bytes(),
        &EV_IPL.to_le_bytes(),
        text,
    ]
    .concat();
    let (flags, data) = (Tcg2HashLogExtendEventFlags::empty(), text.as_ptr() as u64);
    // SAFETY: the text and the event have the sizes that firmware is told.
    let status = unsafe {
        (tcg.hash_log_extend_event)(tcg, flags, data, text.len() as u64, event.as_ptr().cast())
    };
    // The PCR has been extended, and only the log is full.
    if status == Status::VOLUME_FULL { Ok(()) } else { status.to_result() }
}

fn find_log(tcg: &mut Tcg2Protocol) -> Option<EventLog> {
    let (mut start, mut last, mut is_cut) = (0, 0, Boolean::FALSE);
    let format = Tcg2EventLogFormat::TCG_2;
    // SAFETY: firmware only writes the three results.
    let status = unsafe { (tcg.get_event_log)(tcg, format, &mut start, &mut last, &mut is_cut) };
    if status.is_error() || start == 0 {
        return None;
    }
    let size = Log(firmwares(start)).size(last.checked_sub(start)? as usize)?;
    let final_events =
        efi_record::find_table(FINAL_EVENTS).map(|table| (table, final_count(table)));
    Some(EventLog { place: Region::new(start, size as u64)?, final_events })
}

fn firmwares(start: u64) -> &'static [u8] {
    let Some(place) = Region::new(start, LARGEST_LOG) else { return &[] };
    // SAFETY: firmware has a table there, and the callers follow its own sizes to its end and no further.
    unsafe { ram(place) }
}

fn final_count(table: u64) -> u64 {
    firmwares(table + FINAL_COUNT).first_chunk().map_or(0, |count| u64::from_le_bytes(*count))
}

impl EventLog {
    /// How much room [`Self::copy_to`] needs.
    pub fn size_bound(&self) -> usize {
        self.place.size() as usize + ROOM_FOR_LAST_EVENTS
    }

    /// Copies it to memory that has been allocated for that, once boot services have ended. The copy has the
    /// events that their end has added, and the result is the part of `room` that it fills.
    pub fn copy_to(&self, room: Region) -> Region {
        // SAFETY: firmware has finished with the first, and the second is ours.
        let (log, out) = unsafe { (ram(self.place), ram(room)) };
        let mut size = 0;
        for part in [log, self.last_events().unwrap_or_default()] {
            if let Some(place) = out.get_mut(size..size + part.len()) {
                place.copy_from_slice(part);
                size += part.len();
            }
        }
        room.below(room.start() + size as u64)
    }

    fn last_events(&self) -> Option<&[u8]> {
        let (table, known) = self.final_events?;
        let (log, events) = (Log(firmwares(self.place.start())), firmwares(table + FINAL_START));
        events.get(
            log.size_of_events(events, known)?..log.size_of_events(events, final_count(table))?,
        )
    }
}
