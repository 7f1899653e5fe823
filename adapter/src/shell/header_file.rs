//! The header cache: a file that is only appended to. `docs/adapter.md` gives the format.
//!
//! Parents come before their children, so any prefix is a valid tree, and cutting the file at the first bad record
//! repairs it. That covers a write torn by `kill -9` or by a power cut too.

use super::StartError;
use bitcoin::{
    Network,
    block::Header,
    consensus::{self, Encodable},
};
use prometheus::IntCounter;
use std::{
    fs::{self, File, TryLockError},
    io::{self, BufReader, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::mpsc::{self, RecvTimeoutError},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};
use tracing::{error, info, warn};

const MAGIC: &[u8; 8] = b"MOORHDRS";
const FORMAT_VERSION: u32 = 1;
const CRC_BYTES: usize = 4;
const PREAMBLE_BYTES: usize = 16 + CRC_BYTES;
const RECORD_BYTES: usize = Header::SIZE + CRC_BYTES;
/// How often written records are synced to the disk, and a failed write is tried again.
const SYNC_INTERVAL: Duration = Duration::from_secs(5);

pub struct HeaderFile {
    file: File,
    path: PathBuf,
    /// Where the sound records end.
    length: u64,
}

impl HeaderFile {
    /// Opens or creates the file, and hands each header to `restore`, which says whether it is valid.
    pub fn open(directory: &Path, network: Network, restore: impl FnMut(&Header) -> bool) -> Result<Self, StartError> {
        let path = directory.join(format!("headers-{network}.dat"));
        let opened = lock(directory, &path).and_then(|file| {
            let mut cache = Self { file, path: path.clone(), length: 0 };
            cache.load(network, restore).map(|()| cache)
        });
        opened.map_err(|cause| StartError::Cache { path, cause })
    }

    /// Appends what is sent, until the sender is dropped.
    pub fn write_in_background(self, errors: IntCounter) -> io::Result<(mpsc::Sender<Vec<Header>>, JoinHandle<()>)> {
        let (sender, batches) = mpsc::channel();
        let thread = thread::Builder::new().name("adapter-cache".into());
        Ok((sender, thread.spawn(move || self.write_all(&batches, &errors))?))
    }

    fn load(&mut self, network: Network, mut restore: impl FnMut(&Header) -> bool) -> io::Result<()> {
        let (size, path) = (self.file.metadata()?.len(), &self.path);
        let mut reader = BufReader::with_capacity(1 << 16, &self.file);
        let expected = preamble(network);
        match read_sealed::<PREAMBLE_BYTES>(&mut reader)? {
            Some(found) if found[..] == expected[..] => {}
            Some(found) if found.starts_with(MAGIC) && found[8..12] != expected[8..12] => {
                return Err(io::Error::other("a later release wrote it; upgrade, or remove the file to sync anew"));
            }
            _ => {
                if size > 0 {
                    warn!("the header cache {path:?} is damaged or of another network; rebuilding it from peers");
                }
                self.file.set_len(0)?;
                return self.append(&expected);
            }
        }
        let mut count = 0;
        while let Some(record) = read_sealed::<RECORD_BYTES>(&mut reader)?
            && consensus::deserialize(&record[..Header::SIZE]).is_ok_and(|header| restore(&header))
        {
            count += 1;
        }
        self.length = (PREAMBLE_BYTES + count * RECORD_BYTES) as u64;
        if self.length < size {
            let lost = size - self.length;
            warn!("the header cache {path:?} is damaged after {count} headers; repaired it by cutting {lost} bytes");
            self.file.set_len(self.length)?;
        }
        info!("read {count} headers from {path:?}");
        Ok(())
    }

    fn write_all(mut self, batches: &mpsc::Receiver<Vec<Header>>, errors: &IntCounter) {
        let (mut unwritten, mut failing, mut open) = (Vec::new(), false, true);
        let (mut synced_at, mut synced_length) = (Instant::now(), 0);
        while open {
            match batches.recv_timeout(SYNC_INTERVAL) {
                Ok(headers) => headers.iter().for_each(|header| push_record(&mut unwritten, header)),
                Err(error) => open = error == RecvTimeoutError::Timeout,
            }
            let due = !open || synced_at.elapsed() >= SYNC_INTERVAL;
            if failing && !due {
                continue;
            }
            let mut result = self.append(&unwritten).map(|()| unwritten.clear());
            if due {
                if result.is_ok() && synced_length < self.length {
                    (result, synced_length) = (self.file.sync_data(), self.length);
                }
                synced_at = Instant::now();
            }
            if let Err(error) = &result {
                errors.inc();
                if !failing {
                    error!("cannot write the header cache {:?}, and will keep trying: {error}", self.path);
                }
            }
            failing = result.is_err();
        }
    }

    /// After a failure, the next call overwrites whatever part was written.
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.length)?;
        self.length += bytes.len() as u64;
        Ok(())
    }
}

fn lock(directory: &Path, path: &Path) -> io::Result<File> {
    fs::create_dir_all(directory)?;
    let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(io::Error::other("another adapter is using it")),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn preamble(network: Network) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &network.magic().to_bytes()].concat();
    seal(&mut bytes, 0);
    bytes
}

fn push_record(bytes: &mut Vec<u8>, header: &Header) {
    let start = bytes.len();
    header.consensus_encode(bytes).expect("writing to a vector cannot fail");
    seal(bytes, start);
}

/// Appends the checksum of the bytes from `start` on.
fn seal(bytes: &mut Vec<u8>, start: usize) {
    bytes.extend_from_slice(&crc32fast::hash(&bytes[start..]).to_le_bytes());
}

/// The next `N` bytes, if they are all there and end in their own checksum.
fn read_sealed<const N: usize>(reader: &mut impl Read) -> io::Result<Option<[u8; N]>> {
    let mut bytes = [0; N];
    match reader.read_exact(&mut bytes) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
        result => result?,
    }
    let (content, crc) = bytes.split_at(N - CRC_BYTES);
    Ok((crc32fast::hash(content).to_le_bytes() == crc).then_some(bytes))
}
