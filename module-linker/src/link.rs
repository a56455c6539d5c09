//! One module on its way in, and how far it has come.

use core::ops::Range;

use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{Area, Bytes32, Head, MAX_COPIES, Request, SEALED_AREAS, Table};
use xomvisor_memory::Error::Address;
use xomvisor_memory::{Branches, Hardware, Module, PagedList, Virtual, VirtualRange};

use crate::approval::digest;
use crate::body::Body;
use crate::context::Context;
use crate::patches::Patcher;
use crate::pointers::Signer;
use crate::stage::{PAGES_AT_ONCE, Stage};
use crate::symbols::Symbols;
use crate::{Error, ToSign, imports};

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

pub(crate) struct Link {
    head: Head,
    /// Where the kernel has listed the export that it has found for each import.
    import_list: Virtual,
    body: Body,
    symbols: Symbols,
    patcher: Patcher,
    signer: Signer,
    /// What the registry will get. Its areas are as much as has been protected so far.
    module: Module,
    /// The stages that remain.
    stages: &'static [Stage],
    /// How many items of the first of them are done.
    done: u64,
}

impl Link {
    /// `head` must be that of an approval.
    pub fn new(head: &Head, request: Request) -> Result<Self, Error> {
        let mut nothing_yet = [VirtualRange::default(); SEALED_AREAS];
        for (area, protected) in nothing_yet.iter_mut().enumerate() {
            let start = Virtual(request.areas[area]);
            let whole = VirtualRange::new(start, head.sizes[area].into()).ok_or(Address(start))?;
            if !whole.is_whole_pages() {
                return Err(Address(start).into());
            }
            *protected = whole.below(start);
        }
        if request.copy_count > MAX_COPIES {
            return Err(Address(Virtual(request.copies)).into());
        }

        let table = |Table { offset, size }| {
            let start = Virtual(request.areas[Area::Rodata as usize]) + u64::from(offset);
            VirtualRange::new(start, size.into()).ok_or(Address(start))
        };
        let mut module = Module::new(nothing_yet, Branches::Approved(PagedList::default()));
        module.exports = table(head.exports)?;
        module.fixups = table(head.fixups)?;
        Ok(Self {
            head: *head,
            import_list: Virtual(request.imports),
            body: Body::new(Virtual(request.manifest), head)?,
            symbols: Symbols::new(request.areas, head.sizes)?,
            patcher: Patcher::default(),
            signer: Signer::new(Virtual(request.copies), request.copy_count),
            module,
            stages: Stage::ALL,
            done: 0,
        })
    }

    /// Does the next few items of the current stage.
    pub fn advance<H: Hardware>(
        &mut self,
        cx: &mut Context<H>,
        signed: u64,
    ) -> Result<Step, Error> {
        self.signer.take_answer(cx, signed)?;
        let Some(stage) = self.current_stage() else { return Ok(Step::Done) };
        let items = self.done..self.item_count(stage).min(self.done + stage.items_at_once());
        match stage {
            Stage::Protect(area) => self.protect(cx, area, &items)?,
            Stage::Import => {
                for number in items.clone() {
                    let entry = self.import_list.wrapping_add(8 * number);
                    let address =
                        imports::resolve(cx, &mut self.body, entry, &mut self.module.uses)?;
                    self.symbols.add_import(address)?;
                }
            }
            Stage::Compare(area) => self.compare(cx, self.pages(area, &items)?.start())?,
            Stage::Patch => {
                for _ in items.clone() {
                    let patch = self.body.read(&cx.code.pages.ram())?;
                    self.patcher.apply(cx, &self.symbols, patch)?;
                }
            }
            Stage::SortBranches => {
                for _ in items.clone() {
                    self.patcher.sort_one_branch();
                }
            }
            Stage::Verify(area) => cx.code.pages.verify(self.pages(area, &items)?)?,
            Stage::Sign => {
                let pointer = self.signer.next(cx, &mut self.body, &self.symbols)?;
                if !self.signer.has_more_copies() {
                    self.done = items.end;
                }
                return Ok(Step::Sign(pointer));
            }
            Stage::Settle(area) => {
                // The last chance to fail.
                cx.code.registry.keep_room()?;
                cx.code.pages.settle(self.pages(area, &items)?)?;
            }
            Stage::Execute(area) => cx.code.pages.allow_execution(self.pages(area, &items)?)?,
        }
        self.done = items.end;
        Ok(Step::More)
    }

    /// The record of a module whose link is done.
    pub fn into_module(mut self) -> Module {
        self.module.branches = self.patcher.into_branches();
        self.module
    }

    /// Whether any page has still to be given back, should the link fail.
    pub fn has_protected_pages(&self) -> bool {
        self.module.areas.iter().any(|area| !area.is_empty())
    }

    /// Gives back the last few pages of one area.
    pub fn give_back_some_pages<H: Hardware>(&mut self, cx: &mut Context<H>) {
        for area in Module::RELEASE_ORDER {
            let protected = self.module.area(area);
            if protected.is_empty() {
                continue;
            }
            let kept_size = protected.size().saturating_sub(PAGES_AT_ONCE * PAGE_SIZE);
            let boundary = protected.start() + kept_size;
            cx.code.pages.release(protected.starting_at(boundary));
            self.module.areas[area as usize] = protected.below(boundary);
            return;
        }
    }

    /// Lets go of all else that a failed link holds, once its pages have been given back.
    pub fn abandon<H: Hardware>(&self, cx: &mut Context<H>) {
        cx.code.registry.let_go(&self.module.uses);
        cx.code.registry.give_up_room();
    }

    /// The first stage that has items left.
    fn current_stage(&mut self) -> Option<Stage> {
        loop {
            let (stage, later) = self.stages.split_first()?;
            if self.done < self.item_count(*stage) {
                return Some(*stage);
            }
            self.stages = later;
            self.done = 0;
        }
    }

    fn item_count(&self, stage: Stage) -> u64 {
        match stage {
            Stage::Import => self.head.imports.into(),
            Stage::Patch => self.head.patches.into(),
            Stage::SortBranches => self.patcher.branch_count() as u64,
            Stage::Sign => self.head.pointers.into(),
            Stage::Protect(area)
            | Stage::Compare(area)
            | Stage::Verify(area)
            | Stage::Settle(area)
            | Stage::Execute(area) => u64::from(self.head.sizes[area as usize]) / PAGE_SIZE,
        }
    }

    /// The pages of an area that have these numbers.
    fn pages(&self, area: Area, numbers: &Range<u64>) -> Result<VirtualRange, Error> {
        let start = self.symbols.start_of(area) + numbers.start * PAGE_SIZE;
        let size = (numbers.end - numbers.start) * PAGE_SIZE;
        Ok(VirtualRange::new(start, size).ok_or(Address(start))?)
    }

    /// Protects the next pages of an area.
    fn protect<H: Hardware>(
        &mut self,
        cx: &mut Context<H>,
        area: Area,
        numbers: &Range<u64>,
    ) -> Result<(), Error> {
        let all_so_far = self.pages(area, &(0..numbers.end))?;
        cx.code.pages.protect(self.pages(area, numbers)?)?;
        self.module.areas[area as usize] = all_so_far;
        Ok(())
    }

    /// Compares a protected page with the body's next digest.
    fn compare<H: Hardware>(&mut self, cx: &Context<H>, page: Virtual) -> Result<(), Error> {
        let ram = cx.code.pages.ram();
        let expected: Bytes32 = self.body.read(&ram)?;
        let found = ram.inspect(cx.code.pages.physical(page)?.frame(), |bytes| digest(&[bytes]))?;
        if found != expected {
            return Err(Cause::Altered.into());
        }
        Ok(())
    }
}
