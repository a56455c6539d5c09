//! Loading a module under `modules = "verify"`. The kernel has linked it, and it only has to pass the verifier.

use xomvisor_abi::call::Modules;
use xomvisor_abi::manifest::{Area, MAX_JUMPS, SEALED_AREAS};
use xomvisor_policy::branch::ENTRY_SIZE;

use crate::sealed_code::range_to_seal;
use crate::{
    Branches, Error, GuestMemory, Hardware, Module, PagedList, SealedCode, Virtual, VirtualRange,
};

/// The code that the guest asks to run, as it describes it. Nothing here has been checked.
#[derive(Clone, Copy, Debug)]
pub struct CodeToVerify {
    /// Where it starts.
    pub address: Virtual,
    /// Its size in bytes.
    pub size: u64,
    /// Where its jump table starts.
    pub jump_table: Virtual,
    /// The number of entries in that.
    pub jump_count: u64,
}

impl CodeToVerify {
    /// Protects and verifies the code, and only then lets EL1 execute it.
    pub fn seal<H: Hardware>(self, memory: &mut GuestMemory<H>) -> Result<(), Error> {
        memory.admission.require_rule(Modules::Verify)?;
        let mut code = memory.sealed_code()?;
        let text = range_to_seal(self.address, self.size)?;
        let jump_table = self.checked_jump_table()?;

        code.registry.keep_room()?;
        match make_executable(&mut code, text, jump_table) {
            Ok(branches) => {
                let mut areas = [VirtualRange::default(); SEALED_AREAS];
                areas[Area::Text as usize] = text;
                code.registry.add(Module::new(areas, branches));
                Ok(())
            }
            Err(error) => {
                code.registry.give_up_room();
                Err(error)
            }
        }
    }

    fn checked_jump_table(self) -> Result<VirtualRange, Error> {
        let unsuitable = Error::Address(self.jump_table);
        if self.jump_count > MAX_JUMPS as u64 || !self.jump_table.is_aligned(8) {
            return Err(unsuitable);
        }
        VirtualRange::new(self.jump_table, self.jump_count * ENTRY_SIZE).ok_or(unsuitable)
    }
}

fn make_executable<H: Hardware>(
    code: &mut SealedCode<H>,
    text: VirtualRange,
    jump_table: VirtualRange,
) -> Result<Branches, Error> {
    code.claim_for_code(text)?;
    code.pages.protect(text)?;
    let outcome = examine(code, text, jump_table);
    match outcome {
        Ok(_) => code.pages.allow_execution(text)?,
        Err(_) => code.pages.release(text),
    }
    outcome
}

/// Verifies protected text, and copies the entries of `jump_table` that have both ends in it.
fn examine<H: Hardware>(
    code: &SealedCode<H>,
    text: VirtualRange,
    jump_table: VirtualRange,
) -> Result<Branches, Error> {
    code.pages.verify(text)?;
    let translate = |address| code.pages.map.hardware.translate(address);
    let mut copies = PagedList::default();
    for entry in jump_table.step_by(ENTRY_SIZE) {
        let Some(jump) = code.read_jump(entry, translate) else { continue };
        if text.holds(Virtual(jump.site)) && text.holds(Virtual(jump.target)) {
            copies.push((entry, jump))?;
        }
    }
    Ok(Branches::Copied(copies))
}
