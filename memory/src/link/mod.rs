//! Linking an approved module.
//!
//! The kernel only copies the file's sections into pages. Here they are sealed, compared with the manifest,
//! and given their addresses. That takes many short steps, so that no other CPU waits long.

mod body;
mod imports;
mod patches;
mod pointers;

use alloc::vec::Vec;

use crate::approval::{Approval, digest};
use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::call::{Cause, Modules};
use xomvisor_abi::manifest::{
    Area, Bytes32, FIRST_IMPORT, Head, MAX_COPIES, Patch, Request, SEALED_AREAS, Table,
};

use self::body::Body;
pub use self::pointers::ToSign;
use crate::approved::Approved;
use crate::modules::pages;
use crate::{Error, GuestMemory, Hardware, Linkage, Locked, Map, Region, lists};

/// How many of each cost about as much as hashing a page.
const PAGES_AT_ONCE: u64 = 8;
const IMPORTS_AT_ONCE: u64 = 16;
const PATCHES_AT_ONCE: u64 = 128;

/// What a step leaves for the kernel to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Nothing: the module can run.
    Done,
    /// Ask for another.
    More,
    /// Sign this first.
    Sign(ToSign),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Protect(Area),
    Import,
    Compare(Area),
    Patch,
    Verify(Area),
    Sign,
    /// What EL2 has written reaches memory, for a CPU that reads without its caches.
    Settle(Area),
    Execute(Area),
}

/// Nothing is signed until all is approved. Once a page can execute, only the closing of modules stops a link.
const STAGES: [Stage; 19] = {
    use Area::{InitRodata, InitText, Rodata, Text};
    use Stage::*;
    [
        Protect(Text),
        Protect(Rodata),
        Protect(InitText),
        Protect(InitRodata),
        Import,
        Compare(Text),
        Compare(Rodata),
        Compare(InitText),
        Compare(InitRodata),
        Patch,
        Verify(Text),
        Verify(InitText),
        Sign,
        Settle(Text),
        Settle(Rodata),
        Settle(InitText),
        Settle(InitRodata),
        Execute(Text),
        Execute(InitText),
    ]
};

/// A module on its way in.
pub(crate) struct Link {
    pub module: Approved,
    approval: Approval,
    request: Request,
    body: Body,
    /// The address of each area, zero, and the address of each import so far.
    symbols: Vec<u64>,
    /// The stages that remain, and how many items of the first are done.
    stages: &'static [Stage],
    done: u64,
    /// The pointer that the kernel is signing.
    signing: Option<ToSign>,
    /// A per-CPU pointer, and the next of its copies.
    repeat: Option<(Patch, u64)>,
    /// Set while its pages are being given back.
    failure: Option<Error>,
}

/// All else that a step works on.
struct Context<'a, H> {
    map: &'a mut Map<H>,
    locked: &'a mut Locked,
    linkage: Linkage,
}

impl<H: Hardware> GuestMemory<H> {
    /// A copy of the head of the manifest of `size` bytes at `address`, not yet judged.
    pub fn read_head(&self, address: u64, size: u64) -> Result<Head, Error> {
        self.allow_only(Modules::Approved)?;
        let mut words = [0; size_of::<Head>() / 8];
        if size < size_of::<Head>() as u64 {
            return Err(Cause::Damaged.into());
        }
        self.map.copy_in(address, &mut words)?;
        Ok(bytemuck::pod_read_unaligned(bytemuck::cast_slice(&words)))
    }

    /// A copy of the request at `address`.
    pub fn read_request(&self, address: u64) -> Result<Request, Error> {
        let mut words = [0; size_of::<Request>() / 8];
        self.allow_only(Modules::Approved)?;
        self.map.copy_in(address, &mut words)?;
        Ok(bytemuck::cast(words))
    }

    /// Starts to link a module. [`Self::link_step`] does the work.
    pub fn start_link(&mut self, approval: Approval, request: Request) -> Result<(), Error> {
        self.allow_only(Modules::Approved)?;
        let locked = self.locked.as_ref().ok_or(Error::NotSealed)?;
        if self.link.is_some() {
            return Err(Cause::Busy.into());
        }
        let link = Link::new(approval, request)?;
        // Now, since a link can have pointers signed and then fail.
        if let Some(window) = &mut self.window {
            window.admit(locked, request.areas, approval.head().sizes)?;
        }
        self.link = Some(link);
        Ok(())
    }

    /// Does a page's worth of the link. `signed` answers the last [`Step::Sign`]. An error comes only once
    /// every page has been given back.
    pub fn link_step(&mut self, signed: u64) -> Result<Step, Error> {
        let (Some(link), Some(locked), Some(linkage)) =
            (&mut self.link, &mut self.locked, self.linkage)
        else {
            return Err(Error::NotSealed);
        };
        let cx = &mut Context { map: &mut self.map, locked, linkage };
        if self.closed {
            link.failure.get_or_insert(Error::Denied);
        }
        if link.failure.is_some() && link.give_back(cx) {
            return Ok(Step::More);
        }
        let outcome = match link.failure {
            Some(error) => Err(error),
            None => match link.advance(cx, signed) {
                Ok(Step::Done) => Ok(Step::Done),
                Ok(step) => return Ok(step),
                Err(error) => {
                    link.failure = Some(error);
                    return Ok(Step::More);
                }
            },
        };
        cx.locked
            .approved
            .extend(self.link.take().filter(|_| outcome.is_ok()).map(|link| link.module));
        lists::trim(&mut cx.locked.approved);
        outcome
    }
}

impl Link {
    fn new(approval: Approval, request: Request) -> Result<Self, Error> {
        let head = approval.head();
        let mut sealed = [Region::page_of(0); SEALED_AREAS];
        for ((none_yet, start), size) in sealed.iter_mut().zip(request.areas).zip(head.sizes) {
            let whole = Region::new(start, size.into()).filter(|range| range.is_whole_pages());
            *none_yet = whole.ok_or(Error::Address(start))?.below(start);
        }
        if request.copy_count > MAX_COPIES {
            return Err(Error::Address(request.copies));
        }
        let table = |Table { offset, size }| {
            let start = request.areas[Area::Rodata as usize] + u64::from(offset);
            Region::new(start, size.into()).ok_or(Error::Address(start))
        };
        let (exports, fixups) = (table(head.exports)?, table(head.fixups)?);
        let mut symbols = Vec::new();
        symbols.try_reserve(FIRST_IMPORT)?;
        symbols.extend(request.areas.into_iter().chain([0]));
        Ok(Self {
            module: Approved { sealed, exports, fixups, branches: Vec::new(), uses: Vec::new() },
            body: Body::new(request.manifest, head)?,
            approval,
            request,
            symbols,
            stages: &STAGES,
            done: 0,
            signing: None,
            repeat: None,
            failure: None,
        })
    }

    /// How many items a stage has, and how many make a step.
    fn extent(&self, stage: Stage) -> (u64, u64) {
        let head = self.approval.head();
        let pages = |area: Area| u64::from(head.sizes[area as usize]) / PAGE_SIZE;
        match stage {
            Stage::Import => (head.imports.into(), IMPORTS_AT_ONCE),
            Stage::Patch => (head.patches.into(), PATCHES_AT_ONCE),
            Stage::Sign => (head.pointers.into(), 1),
            Stage::Compare(area) => (pages(area), 1),
            Stage::Protect(area)
            | Stage::Verify(area)
            | Stage::Settle(area)
            | Stage::Execute(area) => (pages(area), PAGES_AT_ONCE),
        }
    }

    fn advance<H: Hardware>(&mut self, cx: &mut Context<H>, signed: u64) -> Result<Step, Error> {
        self.signing.take().into_iter().try_for_each(|pointer| cx.store(pointer, signed))?;
        while self.stages.first().is_some_and(|stage| self.done == self.extent(*stage).0) {
            (self.stages, self.done) = (&self.stages[1..], 0);
        }
        let Some(stage) = self.stages.first().copied() else { return Ok(Step::Done) };
        let (count, at_once) = self.extent(stage);
        let mut items = self.done..count.min(self.done + at_once);
        let range = |area: Area| {
            let start = self.request.areas[area as usize] + items.start * PAGE_SIZE;
            Region::new(start, (items.end - items.start) * PAGE_SIZE).ok_or(Error::Address(start))
        };
        match stage {
            Stage::Protect(area) => self.protect(cx, area, range(area)?)?,
            Stage::Import => items.try_for_each(|number| self.import(cx, number))?,
            Stage::Compare(area) => self.compare(cx, range(area)?.start())?,
            Stage::Patch => items.try_for_each(|_| self.patch(cx))?,
            Stage::Verify(area) => {
                pages(range(area)?).try_for_each(|page| cx.locked.verify(cx.map, page))?
            }
            Stage::Sign => self.signing = Some(self.pointer(cx)?),
            Stage::Settle(area) => {
                // The last chance to fail.
                cx.locked.approved.try_reserve(1)?;
                pages(range(area)?)
                    .try_for_each(|page| cx.map.settle(cx.locked.physical(cx.map, page)?))?
            }
            Stage::Execute(area) => cx.locked.allow_execution(cx.map, range(area)?)?,
        }
        if self.repeat.is_none() {
            self.done = items.end;
        }
        Ok(self.signing.map_or(Step::More, Step::Sign))
    }

    /// Protects the next `range` of an area.
    fn protect<H: Hardware>(
        &mut self,
        cx: &mut Context<H>,
        area: Area,
        range: Region,
    ) -> Result<(), Error> {
        let sealed = &mut self.module.sealed[area as usize];
        let grown = Region::new(sealed.start(), sealed.size() + range.size());
        let grown = grown.ok_or(Error::Address(range.start()))?;
        cx.locked.protect(cx.map, range).map(|()| *sealed = grown)
    }

    /// Compares a protected page with the body's next digest.
    fn compare<H: Hardware>(&mut self, cx: &Context<H>, page: u64) -> Result<(), Error> {
        let expected: Bytes32 = self.body.read(cx.map)?;
        let found = cx.map.inspect(cx.locked.physical(cx.map, page)?, |bytes| digest(&[bytes]))?;
        (found == expected).then_some(()).ok_or(Cause::Altered.into())
    }

    /// Gives back a few of the pages that are protected. Returns whether there were any.
    fn give_back<H: Hardware>(&mut self, cx: &mut Context<H>) -> bool {
        // Code goes before the constants that it relies on.
        let order = [Area::InitText, Area::Text, Area::InitRodata, Area::Rodata];
        let is_left = |area: &Area| self.module.sealed[*area as usize].size() != 0;
        let Some(area) = order.into_iter().find(is_left) else { return false };
        let sealed = &mut self.module.sealed[area as usize];
        let kept = sealed.below(sealed.end() - sealed.size().min(PAGES_AT_ONCE * PAGE_SIZE));
        cx.locked.release(cx.map, sealed.without(kept)[1]);
        *sealed = kept;
        true
    }
}
