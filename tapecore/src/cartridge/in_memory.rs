//! A [`Store`] whose files are in memory, and go away with it.

use std::collections::BTreeMap;
use std::io;

use parking_lot::Mutex;

use super::Store;

#[derive(Default)]
pub struct InMemory(Mutex<BTreeMap<String, Vec<u8>>>);

impl Store for InMemory {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().keys().cloned().collect())
    }

    fn length(&self, name: &str) -> io::Result<Option<u64>> {
        Ok(self.0.lock().get(name).map(|file| file.len() as u64))
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if let Some(rest) = self.0.lock().get(name).and_then(|file| file.get(offset as usize..)) {
            let count = rest.len().min(buffer.len());
            buffer[..count].copy_from_slice(&rest[..count]);
        }
        Ok(())
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut files = self.0.lock();
        let file = files.entry(name.to_owned()).or_default();
        let range = offset as usize..offset as usize + bytes.len();
        file.resize(file.len().max(range.end), 0);
        file[range].copy_from_slice(bytes);
        Ok(())
    }

    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        self.0.lock().entry(name.to_owned()).or_default().resize(length as usize, 0);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.lock().remove(name);
        Ok(())
    }

    fn sync(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn is_writable(&self) -> bool {
        true
    }
}
