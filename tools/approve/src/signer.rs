//! What signs a manifest: a private key in a file, or a program that has the key somewhere else.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use ed25519_dalek::{Signature, VerifyingKey};
use xomvisor_abi::manifest::Bytes32;

use crate::key::{Key, KeyFile};

/// What is added to the name of a public key's file, for the program that signs with that key.
const PROGRAM_EXTENSION: &str = "signer";

/// One key's means of signing.
pub struct Signer(Means);

enum Means {
    Own(Box<Key>),
    /// A line for the shell. It reads a message, and writes the 64 bytes of its Ed25519 signature.
    Outside {
        public: Bytes32,
        command: String,
    },
}

impl Signer {
    /// The one for a key file. If that has only the public half, then `command` signs, or else the
    /// program beside the file that has `.signer` added to its name.
    pub fn open(key_file: &Path, command: Option<&str>) -> Result<Self> {
        let program = std::path::absolute(key_file.with_added_extension(PROGRAM_EXTENSION))?;
        Ok(Self(match (KeyFile::read(key_file)?, command) {
            (key, Some(command)) => {
                Means::Outside { public: key.public(), command: command.into() }
            }
            (KeyFile::Private(key), None) => Means::Own(key),
            (KeyFile::Public(public), None) if program.exists() => {
                let command = shlex::try_quote(&program.to_string_lossy())?.into_owned();
                Means::Outside { public, command }
            }
            (KeyFile::Public(_), None) => bail!(
                "{} is a public key: give --key the private one, or name a --signer",
                key_file.display()
            ),
        }))
    }

    /// The public half of its key.
    pub fn public(&self) -> Bytes32 {
        match &self.0 {
            Means::Own(key) => key.public(),
            Means::Outside { public, .. } => *public,
        }
    }

    /// Its signature of some bytes.
    pub fn sign(&self, bytes: &[u8]) -> Result<[Bytes32; 2]> {
        match &self.0 {
            Means::Own(key) => Ok(key.sign(bytes)),
            Means::Outside { public, command } => sign_outside(public, command, bytes)
                .with_context(|| format!("the signer `{command}`")),
        }
    }
}

fn sign_outside(public: &Bytes32, command: &str, bytes: &[u8]) -> Result<[Bytes32; 2]> {
    // A file, and not a pipe: OpenSSL must know how long a message for Ed25519 is.
    let mut message = tempfile::NamedTempFile::new()?;
    message.write_all(bytes)?;
    let mut shell = Command::new("sh");
    shell.args(["-c", command]).stdin(message.reopen()?).stderr(Stdio::inherit());
    let output = shell.output().context("cannot run sh")?;
    ensure!(output.status.success(), "it failed ({})", output.status);
    let Ok(signature) = Signature::from_slice(&output.stdout) else {
        bail!("it wrote {} bytes, and a signature is 64 raw ones", output.stdout.len());
    };
    let is_good = VerifyingKey::from_bytes(public)
        .is_ok_and(|key| key.verify_strict(bytes, &signature).is_ok());
    ensure!(
        is_good,
        "its signature does not fit the public key: it has another key, or does not use plain Ed25519"
    );
    Ok(bytemuck::cast(signature.to_bytes()))
}
