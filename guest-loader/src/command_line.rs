//! The guest's command line: its limit, and the words that the hypervisor adds to it.

use alloc::vec::Vec;

/// The most bytes that Linux takes, without the final NUL. It would drop any more in silence.
pub const MAX_LENGTH: usize = 2047;

/// What Linux does of itself when it learns from UEFI that Secure Boot is on. Neither can be given a lower value
/// later.
pub const SECURE_BOOT_WORDS: &str = "lockdown=integrity module.sig_enforce=1 ";

/// These keep the driver of virtio-mem from starting, whether it is a module or built in.
const NO_VIRTIO_MEM_WORDS: &str =
    "module_blacklist=virtio_mem initcall_blacklist=virtio_mem_driver_init ";
/// Of several of these, Linux keeps only the last. It takes a dash for an underscore.
const BLACKLISTS: [&[u8]; 2] = [b"module_blacklist=", b"module-blacklist="];

/// With this word, a boot that is refused ends in a reset, so that the boot loader can try another kernel. Linux
/// takes it for a parameter of a module that is not there, and says nothing of it.
pub const REBOOT_WORD: &str = "xomvisor.refused=reboot";

/// Whether a value of `bootargs` has that word.
pub fn asks_for_reboot(line: &[u8]) -> bool {
    let mut words = line.split(|byte| *byte == 0 || byte.is_ascii_whitespace());
    words.any(|word| word == REBOOT_WORD.as_bytes())
}

/// The line is too long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the kernel's command line has {length} bytes, and there is room for {room}: shorten it")]
pub struct Error {
    /// The bytes that it has.
    pub length: usize,
    /// The bytes that Linux takes, less those that the hypervisor adds.
    pub room: usize,
}

/// What the kernel has to be told.
#[derive(Clone, Copy, Debug, Default)]
pub struct Additions {
    /// Secure Boot is on.
    pub secure_boot: bool,
    /// It could be offered more RAM, and would not refuse that by itself.
    pub no_virtio_mem: bool,
}

/// The value for `bootargs`, given the one that the boot loader or the pack has. `None` if there is neither.
pub fn complete(given: Option<&[u8]>, additions: Additions) -> Result<Option<Vec<u8>>, Error> {
    let text = given.unwrap_or_default().split(|byte| *byte == 0).next().unwrap_or_default();
    // They come first, since what follows `--` is for init.
    let mut line = Vec::new();
    if additions.secure_boot {
        line.extend(SECURE_BOOT_WORDS.as_bytes());
    }
    if additions.no_virtio_mem {
        line.extend(NO_VIRTIO_MEM_WORDS.as_bytes());
    }
    let kept = &text[..text.len().min(MAX_LENGTH)];
    for word in kept.split_inclusive(u8::is_ascii_whitespace) {
        match start_of_blacklist(word) {
            Some(start) if additions.no_virtio_mem => {
                line.extend([&word[..start], b"virtio_mem,", &word[start..]].concat());
            }
            _ => line.extend(word),
        }
    }
    let room = MAX_LENGTH.saturating_sub(line.len() - kept.len());
    if text.len() > room {
        return Err(Error { length: text.len(), room });
    }
    if given.is_none() && line.is_empty() {
        return Ok(None);
    }
    line.push(0);
    Ok(Some(line))
}

/// Where the names start, if this word lists modules that must not load.
fn start_of_blacklist(word: &[u8]) -> Option<usize> {
    let name = BLACKLISTS.iter().find(|name| word.starts_with(name))?;
    let is_quoted = word[name.len()..].starts_with(b"\"");
    Some(name.len() + usize::from(is_quoted))
}
