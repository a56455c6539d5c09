//! The guest's accesses to the parts of the GIC that reach memory: the redistributors and each ITS.

use core::fmt::Display;

use xomvisor_memory::{Error, Map, MsiBudget, PageKind, Physical, Region};
use xomvisor_policy::its_command::Command;
use xomvisor_policy::lpi_tables::{self, CTLR, PENDBASER, PROPBASER, Write};

use super::violation::{Refused, may_log};
use crate::arch::pool;
use crate::drivers::redistributor::Redistributor;
use crate::guest::{Board, Guest, Msis, State};

/// The most commands that one access carries out. A driver reads GITS_CREADR until all are done.
const BATCH: usize = 64;

/// An aligned load or store of 4 or 8 bytes.
#[derive(Clone, Copy)]
pub struct Transfer {
    address: Physical,
    size: u64,
}

impl Transfer {
    pub fn new(address: Physical, size: u64) -> Result<Self, Refused> {
        if !address.0.is_multiple_of(size) {
            return Err(Refused);
        }
        Ok(Self { address, size })
    }

    /// Its bytes, among the aligned 64 bits that hold them.
    fn extract(self, register: u64) -> u64 {
        (register & self.mask()) >> self.shift()
    }

    /// Those 64 bits, with its bytes replaced by `value`.
    fn insert(self, register: u64, value: u64) -> u64 {
        register & !self.mask() | value << self.shift() & self.mask()
    }

    fn shift(self) -> u64 {
        self.address.0 % 8 * 8
    }

    fn mask(self) -> u64 {
        u64::MAX >> (64 - 8 * self.size) << self.shift()
    }
}

pub fn load(guest: &Guest, state: &mut State, transfer: Transfer) -> Result<u64, Refused> {
    let address = transfer.address;
    match state.memory.map.kind(address) {
        PageKind::Redistributor => {
            // SAFETY: that is the page's kind.
            let redistributor = unsafe { Redistributor::at(address.frame()) };
            Ok(transfer.extract(redistributor.read(address.page_offset() / 8 * 8)))
        }
        PageKind::Its => {
            let (its, offset) = find_its(&mut state.msis, address)?;
            run_commands(guest, &state.memory.map, &mut state.msi_budget, its)?;
            Ok(transfer.extract(its.visible.read(offset)))
        }
        _ => Err(Refused),
    }
}

pub fn store(
    guest: &Guest,
    state: &mut State,
    transfer: Transfer,
    value: u64,
) -> Result<(), Refused> {
    let address = transfer.address;
    match state.memory.map.kind(address) {
        PageKind::Redistributor => {
            // SAFETY: that is the page's kind.
            let redistributor = unsafe { Redistributor::at(address.frame()) };
            write_redistributor(guest, state, &redistributor, transfer, value)
        }
        PageKind::VirtualLpis => {
            let is_ignored = lpi_tables::ignores_virtual_write(address.page_offset(), value);
            if transfer.size == 8 && is_ignored { Ok(()) } else { Err(Refused) }
        }
        PageKind::Its => {
            let (its, offset) = find_its(&mut state.msis, address)?;
            its.visible.write(offset, transfer.insert(its.visible.read(offset), value));
            run_commands(guest, &state.memory.map, &mut state.msi_budget, its)
        }
        _ => Err(Refused),
    }
}

/// The ITS whose control frame holds `address`, and the offset there of the aligned 64 bits that do.
fn find_its(all: &mut [Msis], address: Physical) -> Result<(&mut Msis, u64), Refused> {
    for its in all {
        let frame = its.hardware.registers.region();
        if frame.holds(address.0) {
            return Ok((its, (address.0 - frame.start()) / 8 * 8));
        }
    }
    Err(Refused)
}

fn write_redistributor(
    guest: &Guest,
    state: &mut State,
    redistributor: &Redistributor,
    transfer: Transfer,
    value: u64,
) -> Result<(), Refused> {
    let offset = transfer.address.page_offset();
    let control = redistributor.read(CTLR);
    match lpi_tables::judge(offset, transfer.size, value, control).ok_or(Refused)? {
        Write::Harmless => {}
        // Already now, since redistributors may share a register, and another may be using it.
        Write::PlacesTable => lend_table(guest, state, offset, value)?,
        // A register that the guest has not written may hold anything.
        Write::EnablesLpis => {
            lend_table(guest, state, PROPBASER, redistributor.read(PROPBASER))?;
            lend_table(guest, state, PENDBASER, redistributor.read(PENDBASER))?;
        }
    }
    if transfer.size == 4 {
        redistributor.registers.write(offset, value as u32);
    } else {
        redistributor.registers.write(offset, value);
    }
    Ok(())
}

/// Sets aside the RAM at which `value` in `register` would place a table.
fn lend_table(guest: &Guest, state: &mut State, register: u64, value: u64) -> Result<(), Refused> {
    let (address, size) = lpi_tables::table(register, value).ok_or(Refused)?;
    let table = Region::new(address, size).ok_or(Refused)?;
    let lend = || state.memory.map.lend_for_lpis(table);
    let outcome = pool::for_msis(|| state.msi_budget.pay_for_lpi_table(table, lend));
    if let Err(error @ (Error::MsiBudget | Error::NoMemory)) = outcome
        && may_log(guest)
    {
        log::warn!("a table of LPIs is refused: {error}");
    }
    Ok(outcome?)
}

/// It stops at a command that is forbidden, or that the guest could not read itself.
fn run_commands(
    guest: &Guest,
    map: &Map<Board>,
    budget: &mut MsiBudget,
    its: &mut Msis,
) -> Result<(), Refused> {
    for _ in 0..BATCH {
        let Some(address) = its.visible.next_command() else { break };
        let command = read_command(map, Physical(address))?;
        if let Err(error) = command.check(its.limits, &guest.redistributors) {
            ignore(guest, &error);
            continue;
        }
        match pool::for_msis(|| its.tables.prepare(command, budget)) {
            Ok(words) => its.visible.stalled = !its.hardware.run(words),
            Err(error) => ignore(guest, &error),
        }
        if its.visible.stalled {
            log::error!("the ITS at {} has stalled", its.hardware.registers.region());
        }
    }
    Ok(())
}

fn read_command(map: &Map<Board>, address: Physical) -> Result<Command, Refused> {
    let mut words = [0; 4];
    for (index, word) in words.iter_mut().enumerate() {
        *word = u64::from_le(map.ram().read_u64(address + 8 * index as u64)?);
    }
    Command::decode(words).ok_or(Refused)
}

/// Hardware, too, may ignore a command that is in error.
fn ignore(guest: &Guest, reason: &dyn Display) {
    if may_log(guest) {
        log::warn!("an ITS command is ignored: {reason}");
    }
}
