//! What the wrapper leaves in an object's `.comment` section, to say how the object was compiled.

/// Every indirect branch authenticates. This tells an audit what to expect.
pub const MARK: &str = "xomvisor: every indirect branch authenticates";

/// Return addresses are signed with the key that signs pointers.
pub const ONE_KEY_MARK: &str = "xomvisor: one key";

/// All that the wrapper has compiled has this one. Its number rises whenever the kernel's entry code
/// comes to rely on something new in the wrapper's output.
pub const RETURNS_MARK: &str = "xomvisor: return addresses are signed, by rules 2";
