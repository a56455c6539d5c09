//! The keys that approve modules: Ed25519, in PEM files as OpenSSL writes them.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePrivateKey, KeypairBytes};
use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use xomvisor_abi::manifest::Bytes32;
use xomvisor_support::files;

/// A private key. It is wiped when it is dropped.
pub struct Key(SigningKey);

/// What a key file holds.
pub(crate) enum KeyFile {
    Private(Box<Key>),
    Public(Bytes32),
}

/// Tools write notes around a key, and editors leave spaces and blank lines in it. This leaves those out.
fn first_pem_block(text: &str) -> String {
    let mut block = String::new();
    for line in text.lines().map(str::trim).skip_while(|line| !line.starts_with("-----BEGIN")) {
        if !line.is_empty() {
            block.push_str(line);
            block.push('\n');
        }
        if line.starts_with("-----END") {
            break;
        }
    }
    block
}

impl KeyFile {
    pub fn read(path: &Path) -> Result<Self> {
        let block = first_pem_block(&files::read_text(path)?);
        if let Ok(key) = SigningKey::from_pkcs8_pem(&block) {
            return Ok(Self::Private(Box::new(Key(key))));
        }
        if let Ok(key) = VerifyingKey::from_public_key_pem(&block) {
            return Ok(Self::Public(key.to_bytes()));
        }
        let name = path.display();
        if block.contains("ENCRYPTED") {
            bail!("{name} is encrypted: decrypt it with `openssl pkey`, to a file or a pipe");
        }
        bail!(
            "{name} is not an Ed25519 key in PEM form: make one with `openssl genpkey -algorithm ed25519`"
        )
    }

    pub fn public(&self) -> Bytes32 {
        match self {
            Self::Private(key) => key.public(),
            Self::Public(key) => *key,
        }
    }
}

impl Key {
    /// A new one, from the system's entropy.
    pub fn generate() -> Result<Self> {
        let mut pair = KeypairBytes { secret_key: [0; 32], public_key: None };
        getrandom::fill(&mut pair.secret_key)
            .map_err(|error| anyhow!("there is no entropy: {error}"))?;
        Ok(Self(SigningKey::from_bytes(&pair.secret_key)))
    }

    /// The one in a file.
    pub fn read(path: &Path) -> Result<Self> {
        match KeyFile::read(path)? {
            KeyFile::Private(key) => Ok(*key),
            KeyFile::Public(_) => {
                bail!("{} is a public key: give --key the private one", path.display())
            }
        }
    }

    /// The public half of the key in a file, which may hold only that.
    pub fn read_public(path: &Path) -> Result<Bytes32> {
        KeyFile::read(path).map(|key| key.public())
    }

    /// Writes it to a new file that only its owner can read.
    pub fn write(&self, path: &Path) -> Result<()> {
        // OpenSSL does not read the form that has the public half too.
        let pair = KeypairBytes { secret_key: self.0.to_bytes(), public_key: None };
        let text = pair.to_pkcs8_pem(LineEnding::LF).map_err(|error| anyhow!("{error}"))?;
        let folder = std::path::absolute(path)?.with_file_name("");
        files::make_folder(&folder)?;
        let write = || -> std::io::Result<()> {
            let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
            draft.write_all(text.as_bytes())?;
            draft.persist_noclobber(path)?;
            Ok(())
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    /// Its public half.
    pub fn public(&self) -> Bytes32 {
        self.0.verifying_key().to_bytes()
    }

    /// Its signature of some bytes.
    pub fn sign(&self, bytes: &[u8]) -> [Bytes32; 2] {
        bytemuck::cast(self.0.sign(bytes).to_bytes())
    }
}
