//! The guest's side of a link: starting one, and asking for each step.

use xomvisor_abi::call::{Cause, Modules};
use xomvisor_abi::manifest::{AREAS, Area, Head, Request};
use xomvisor_memory::Error::{Address, Denied, NotSealed};
use xomvisor_memory::{GuestMemory, Hardware, SealedCode, Virtual, VirtualRange};

use crate::approval::Approval;
use crate::context::Context;
use crate::link::Link;
use crate::{Error, Linkage, Step};

/// A copy of the head of the manifest of `size` bytes at `address`, not yet judged.
pub fn read_head<H: Hardware>(
    memory: &GuestMemory<H>,
    address: Virtual,
    size: u64,
) -> Result<Head, Error> {
    memory.admission.require_rule(Modules::Approved)?;
    if size < size_of::<Head>() as u64 {
        return Err(Cause::Damaged.into());
    }
    let mut words = [0; size_of::<Head>() / 8];
    memory.map.ram().copy_in(address, &mut words)?;
    Ok(bytemuck::pod_read_unaligned(bytemuck::cast_slice(&words)))
}

/// A copy of the request at `address`.
pub fn read_request<H: Hardware>(
    memory: &GuestMemory<H>,
    address: Virtual,
) -> Result<Request, Error> {
    memory.admission.require_rule(Modules::Approved)?;
    let mut words = [0; size_of::<Request>() / 8];
    memory.map.ram().copy_in(address, &mut words)?;
    Ok(bytemuck::cast(words))
}

/// Links one module at a time. The default is for a guest whose modules need no approval, and links none.
#[derive(Default)]
pub struct Linker {
    linkage: Linkage,
    /// The module that is on its way in.
    link: Option<Link>,
    /// Why that link has failed. Its pages are being given back meanwhile.
    failure: Option<Error>,
}

impl Linker {
    /// Lets only approved modules into `memory`, and links them to `linkage`. It comes before lockdown.
    pub fn require_approval<H: Hardware>(memory: &mut GuestMemory<H>, linkage: Linkage) -> Self {
        memory.admission.require_approval();
        Self { linkage, link: None, failure: None }
    }

    /// Starts to link a module. [`Self::step`] does the work.
    pub fn start<H: Hardware>(
        &mut self,
        memory: &mut GuestMemory<H>,
        approval: Approval,
        request: Request,
    ) -> Result<(), Error> {
        memory.admission.require_rule(Modules::Approved)?;
        let mut code = memory.sealed_code()?;
        if self.link.is_some() {
            return Err(Cause::Busy.into());
        }
        let link = Link::new(approval.head(), request)?;
        // Now, since a link can have pointers signed and then fail.
        claim_addresses(&mut code, approval.head(), &request)?;
        self.link = Some(link);
        Ok(())
    }

    /// Does a page's worth of the link, so that no other CPU waits long. `signed` answers the last
    /// [`Step::Sign`]. An error comes only once every page has been given back.
    pub fn step<H: Hardware>(
        &mut self,
        memory: &mut GuestMemory<H>,
        signed: u64,
    ) -> Result<Step, Error> {
        let Some(link) = &mut self.link else { return Err(NotSealed.into()) };
        if self.failure.is_none() && memory.admission.rule() == Modules::Deny {
            self.failure = Some(Denied.into());
        }
        let mut cx = Context { code: memory.sealed_code()?, linkage: self.linkage };

        if let Some(error) = self.failure {
            if link.has_protected_pages() {
                link.give_back_some_pages(&mut cx);
                return Ok(Step::More);
            }
            link.abandon(&mut cx);
            self.link = None;
            self.failure = None;
            return Err(error);
        }

        match link.advance(&mut cx, signed) {
            Ok(Step::Done) => {
                if let Some(link) = self.link.take() {
                    cx.code.registry.add(link.into_module());
                }
                Ok(Step::Done)
            }
            Ok(step) => Ok(step),
            Err(error) => {
                self.failure = Some(error);
                Ok(Step::More)
            }
        }
    }
}

/// Uses up the addresses of the module's code, once its other areas are known to be where no code can be.
fn claim_addresses<H: Hardware>(
    code: &mut SealedCode<H>,
    head: &Head,
    request: &Request,
) -> Result<(), Error> {
    let has_code = |area: usize| {
        (area == Area::Text as usize || area == Area::InitText as usize) && head.sizes[area] != 0
    };
    for area in 0..AREAS {
        let is_nowhere = request.areas[area] == 0 && head.sizes[area] == 0;
        if !has_code(area) && !is_nowhere {
            code.check_clear_of_code(Virtual(request.areas[area]), head.sizes[area])?;
        }
    }
    for area in 0..AREAS {
        if has_code(area) {
            let start = Virtual(request.areas[area]);
            let range = VirtualRange::new(start, head.sizes[area].into()).ok_or(Address(start))?;
            code.claim_for_code(range)?;
        }
    }
    Ok(())
}
