//! The key that approves a kernel's modules when the user names none.
//!
//! The cache can be made again, but a key cannot. So each build tree's key is kept with the user's data,
//! and the tree has only a link to it.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xomvisor_approve::{Key, OWN_KEY};

use crate::host::process::path_from;
use crate::host::{files, remark};

/// `$XOMVISOR_KEYS`, or else `xomvisor/keys` in the user's data folder.
fn folder() -> Result<PathBuf> {
    let folder = path_from("XOMVISOR_KEYS")
        .or_else(|| Some(path_from("XDG_DATA_HOME")?.join("xomvisor/keys")))
        .or_else(|| Some(env::home_dir()?.join(".local/share/xomvisor/keys")))
        .context("there is no home folder for the key that approves modules: set XOMVISOR_KEYS")?;
    Ok(std::path::absolute(folder)?)
}

/// Gives the build tree `objects` its key, which is made if there is none. Returns the key's file.
pub fn provide(objects: &Path) -> Result<PathBuf> {
    provide_from(&folder()?, objects)
}

fn provide_from(folder: &Path, objects: &Path) -> Result<PathBuf> {
    let kept = folder.join(objects.file_name().unwrap_or_default()).with_added_extension("pem");
    let link = objects.join(OWN_KEY);
    // An earlier release kept the key itself in the tree. The kernel that is there goes on trusting it.
    if link.is_file() && !link.is_symlink() {
        let key = Key::read(&link)?;
        let mut place = kept.clone();
        if place.exists() && Key::read_public(&place)? != key.public() {
            place.set_extension(format!("{}.pem", xomvisor_approve::hex(&key.public()[..4])));
        }
        if !place.exists() {
            key.write(&place)?;
        }
        remark(format_args!("note: the key that approves modules is now {}", place.display()));
        std::fs::remove_file(&link)?;
        files::link(&place, &link)?;
        return Ok(place);
    }
    if let Ok(place) = link.read_link()
        && place.exists()
    {
        return Ok(place);
    }
    if !kept.exists() {
        Key::generate()?.write(&kept)?;
    }
    files::link(&kept, &link)?;
    Ok(kept)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn public(objects: &Path) -> [u8; 32] {
        Key::read_public(&objects.join(OWN_KEY)).unwrap()
    }

    #[test]
    fn a_key_outlasts_the_cache_and_each_tree_has_its_own() {
        let home = tempfile::tempdir().unwrap();
        let [keys, one, other] =
            ["keys", "cache/one", "cache/other"].map(|it| home.path().join(it));
        provide_from(&keys, &one).unwrap();
        let first = public(&one);
        files::remove_folder(&home.path().join("cache")).unwrap();
        for tree in [&one, &other] {
            assert!(provide_from(&keys, tree).unwrap().starts_with(&keys));
        }
        assert!(public(&one) == first && public(&other) != first);
    }

    #[test]
    fn keys_that_earlier_releases_left_in_the_cache_are_moved_and_none_is_lost() {
        let home = tempfile::tempdir().unwrap();
        let keys = home.path().join("keys");
        for source in ["a", "b"] {
            let tree = home.path().join(source).join("tree");
            let key = Key::generate().unwrap();
            key.write(&tree.join(OWN_KEY)).unwrap();
            for _ in 0..2 {
                let place = provide_from(&keys, &tree).unwrap();
                assert_eq!(tree.join(OWN_KEY).read_link().unwrap(), place);
                assert_eq!(public(&tree), key.public());
            }
        }
        assert_eq!(files::list(&keys).unwrap().len(), 2);
    }
}
