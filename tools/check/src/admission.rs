//! Whether a kernel would let a module in.

use anyhow::Result;
use xomvisor_abi::manifest::{Bytes32, SECTION};
use xomvisor_approve::{is_module, judge, stored};
use xomvisor_guest_loader::config::Config;
use xomvisor_guest_loader::module_trust::Wishes;
use xomvisor_module_linker::Error;
use xomvisor_module_linker::approval::Trust;

use crate::{Binary, Finding};

/// What a device tree says about modules.
#[derive(Clone, Debug, Default)]
pub struct ModuleSettings {
    denied: bool,
    approved: Option<bool>,
    keys: Vec<Bytes32>,
    revoked: Vec<Bytes32>,
    revoked_keys: Vec<Bytes32>,
}

impl ModuleSettings {
    /// A copy of what the loader has read.
    pub fn new(config: Config, wishes: Wishes) -> Self {
        Self {
            denied: config.deny_modules,
            approved: wishes.approved,
            keys: wishes.keys.into(),
            revoked: wishes.revoked.into(),
            revoked_keys: wishes.revoked_keys.into(),
        }
    }
}

/// What is asked of a module.
#[derive(Clone, Debug, Default)]
pub enum Admission {
    /// No kernel is known. A module that has a manifest must be as that says.
    #[default]
    Unknown,
    /// Nothing but the verifier's rules.
    Verify,
    /// It must be approved.
    Approved(Trust),
    /// None loads.
    Deny,
}

impl Admission {
    /// What a kernel asks with these settings. `None` unless it is a protected kernel.
    pub fn of(kernel: &Binary, settings: &ModuleSettings) -> Result<Option<Self>> {
        let Some((image, parts)) = kernel.image() else { return Ok(None) };
        let wishes = Wishes {
            approved: settings.approved,
            keys: &settings.keys,
            revoked: &settings.revoked,
            revoked_keys: &settings.revoked_keys,
        };
        Ok(Some(match wishes.settle(image, parts)? {
            _ if settings.denied => Self::Deny,
            Some((trust, _)) => Self::Approved(trust),
            None => Self::Verify,
        }))
    }

    /// Why the module in `file` would be refused, if it would.
    pub fn refusal(&self, file: &[u8]) -> Result<Option<Finding>> {
        let refusal = |trust| anyhow::Ok(judge(file, trust)?.err().map(|it| it.to_string()));
        let detail = match self {
            _ if !is_module(file) => None,
            Self::Unknown if stored(file)?.is_some() => refusal(None)?,
            Self::Unknown | Self::Verify => None,
            Self::Approved(trust) if is_void(file, trust)? => Some(Error::EarlierEpoch.to_string()),
            Self::Approved(trust) => refusal(Some(trust))?,
            Self::Deny => Some("the settings deny every module".into()),
        };
        Ok(detail.map(|detail| Finding {
            symbol: SECTION.into(),
            offset: 0,
            rule: "approval",
            detail,
            accepted: None,
        }))
    }
}

/// Whether a module is as it was approved, but in an earlier epoch of this kernel.
fn is_void(file: &[u8], trust: &Trust) -> Result<bool> {
    Ok(judge(file, None)?.is_ok_and(|head| trust.has_voided(&head)))
}
