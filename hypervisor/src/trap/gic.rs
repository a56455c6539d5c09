//! The guest's accesses to the parts of the GIC that reach memory: the redistributors and each ITS.

use core::fmt::Display;

use xomvisor_abi::PAGE_SIZE;
use xomvisor_memory::{Error, Map, MsiBudget, Page, Region};
use xomvisor_policy::gic::{self, CTLR, PENDBASER, PROPBASER, Write};
use xomvisor_policy::its_command::Command;

use super::violation::may_log;
use crate::drivers::gic::Redistributor;
use crate::guest::{Board, Guest, Msis, State};

/// The most commands that one access carries out. A driver reads GITS_CREADR until all are done.
const BATCH: usize = 64;

/// A load or store of 4 or 8 bytes.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub physical: u64,
    pub size: u64,
    /// What a store writes.
    pub value: Option<u64>,
}

/// Carries it out, and gives what a load reads. `None` if it is refused.
pub fn access(guest: &Guest, state: &mut State, transfer: Transfer) -> Option<u64> {
    let Transfer { physical, size, value } = transfer;
    let (map, budget) = (&mut state.memory.map, &mut state.msi_budget);
    // Its bits, among the aligned 64 that hold them.
    let shift = physical % 8 * 8;
    let mask = u64::MAX >> (64 - 8 * size) << shift;
    match map.page(physical) {
        _ if !physical.is_multiple_of(size) => None,
        Page::Redistributor => {
            // SAFETY: that is the page's kind.
            let redistributor = unsafe { Redistributor::at(physical) };
            match value {
                Some(value) => {
                    write_redistributor(guest, map, budget, &redistributor, transfer, value)
                        .map(|()| 0)
                }
                None => Some((redistributor.read(physical % PAGE_SIZE / 8 * 8) & mask) >> shift),
            }
        }
        Page::VirtualLpis if size == 8 => {
            gic::ignores_virtual_write(physical % PAGE_SIZE, value?).then_some(0)
        }
        Page::Its => {
            let frame = |its: &Msis| its.hardware.registers.region();
            let its = state.msis.iter_mut().find(|its| frame(its).holds(physical))?;
            let offset = (physical - frame(its).start()) / 8 * 8;
            if let Some(value) = value {
                its.visible.write(offset, its.visible.read(offset) & !mask | value << shift & mask);
            }
            run_commands(guest, map, budget, its)?;
            Some((its.visible.read(offset) & mask) >> shift)
        }
        _ => None,
    }
}

fn write_redistributor(
    guest: &Guest,
    map: &mut Map<Board>,
    budget: &mut MsiBudget,
    redistributor: &Redistributor,
    Transfer { physical, size, .. }: Transfer,
    value: u64,
) -> Option<()> {
    let mut lend = |register, value| {
        let (address, size) = gic::table(register, value)?;
        let table = Region::new(address, size)?;
        let outcome = budget.pay_for_lpi_table(table, || map.lend_for_lpis(table));
        if let Err(error @ (Error::MsiBudget | Error::NoMemory)) = outcome
            && may_log(guest)
        {
            log::warn!("a table of LPIs is refused: {error}");
        }
        outcome.ok()
    };
    let offset = physical % PAGE_SIZE;
    match gic::judge(offset, size, value, redistributor.read(CTLR))? {
        Write::Harmless => {}
        // Already now, since redistributors may share a register, and another may be using it.
        Write::PlacesTable => lend(offset, value)?,
        // A register that the guest has not written may hold anything.
        Write::EnablesLpis => [PROPBASER, PENDBASER]
            .into_iter()
            .try_for_each(|register| lend(register, redistributor.read(register)))?,
    }
    match size {
        4 => redistributor.0.write(offset, value as u32),
        _ => redistributor.0.write(offset, value),
    }
    Some(())
}

/// `None` at a command that is forbidden, or that the guest could not read itself.
fn run_commands(
    guest: &Guest,
    map: &Map<Board>,
    budget: &mut MsiBudget,
    its: &mut Msis,
) -> Option<()> {
    for _ in 0..BATCH {
        let Some(address) = its.visible.next_command() else { break };
        let [a, b, c, d] = [0, 8, 16, 24].map(|offset| map.read(address + offset).ok());
        let command = Command::decode([a?, b?, c?, d?].map(u64::from_le))?;
        if let Err(error) = command.check(its.limits, &guest.redistributors) {
            ignore(guest, &error);
            continue;
        }
        match its.tables.prepare(command, budget) {
            Ok(words) => its.visible.stalled = !its.hardware.run(words),
            Err(error) => ignore(guest, &error),
        }
        if its.visible.stalled {
            log::error!("the ITS at {} has stalled", its.hardware.registers.region());
        }
    }
    Some(())
}

/// Hardware, too, may ignore a command that is in error.
fn ignore(guest: &Guest, reason: &dyn Display) {
    if may_log(guest) {
        log::warn!("an ITS command is ignored: {reason}");
    }
}
