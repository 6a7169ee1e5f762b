//! The client's side of a GSSAPI exchange, through MIT Kerberos's library. That is loaded when it
//! is first needed, so the binary starts without it.
//!
//! The `unsafe` here rests on four invariants:
//! - The signatures and structures are those of RFC 2744, MIT's `gssapi_ext.h` and `krb5.h`.
//! - The library is never unloaded, so its function pointers stay valid.
//! - A handle is null or came from the library, has one owner, and is released once, in `drop`.
//! - The library only reads an input buffer, and only during the call. An output buffer is copied
//!   and released at once.
#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

use libloading::Library;

use crate::postgres::options::Keytab;

const LIBRARY: &str = "libgssapi_krb5.so.2";
const COMPLETE: u32 = 0;
const CONTINUE_NEEDED: u32 = 1;
const MUTUAL_FLAG: u32 = 2;
const INITIATE: i32 = 1;
const GENERAL_CODE: i32 = 1;
const MECHANISM_CODE: i32 = 2;
/// The object identifiers of two kinds of name: `service@host`, and a Kerberos principal.
const SERVICE_NAME: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x01\x04";
const PRINCIPAL_NAME: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x02\x01";

type Handle = *mut c_void;
/// An argument that we always leave out.
type Unused = *const c_void;

#[repr(C)]
struct Buffer(usize, *const u8);

/// An object identifier, or a list of `T`.
#[repr(C)]
struct Counted<T>(u32, *const T);

type Release = unsafe extern "C" fn(*mut u32, *mut Handle) -> u32;
type ImportName = unsafe extern "C" fn(*mut u32, &Buffer, &Counted<u8>, *mut Handle) -> u32;
type DisplayStatus = unsafe extern "C" fn(*mut u32, u32, i32, Unused, *mut u32, *mut Buffer) -> u32;
#[rustfmt::skip]
type AcquireFrom = unsafe extern "C" fn(
    *mut u32, Handle, u32, Unused, i32, &Counted<[*const c_char; 2]>, *mut Handle, Unused, Unused,
) -> u32;
#[rustfmt::skip]
type InitContext = unsafe extern "C" fn(
    *mut u32, Handle, *mut Handle, Handle, Unused, u32, u32, Unused, &Buffer, Unused, *mut Buffer,
    Unused, Unused,
) -> u32;

struct Api {
    import_name: ImportName,
    acquire_from: AcquireFrom,
    init_context: InitContext,
    display_status: DisplayStatus,
    release_name: Release,
    release_credential: Release,
    release_buffer: unsafe extern "C" fn(*mut u32, *mut Buffer) -> u32,
    delete_context: unsafe extern "C" fn(*mut u32, *mut Handle, Unused) -> u32,
    open_krb5: unsafe extern "C" fn(*mut Handle) -> i32,
    find_cache: unsafe extern "C" fn(Handle, *const c_char, *mut Handle) -> i32,
    destroy_cache: unsafe extern "C" fn(Handle, Handle) -> i32,
    close_krb5: unsafe extern "C" fn(Handle),
    _library: Library,
}

static API: OnceLock<Api> = OnceLock::new();

impl Api {
    fn get() -> Result<&'static Self, String> {
        if let Some(api) = API.get() {
            return Ok(api);
        }
        let api = Self::load().map_err(|error| {
            let cause = std::error::Error::source(&error).unwrap_or(&error);
            format!(
                "the server needs MIT Kerberos's {LIBRARY} (in Debian, libgssapi-krb5-2): {cause}"
            )
        })?;
        Ok(API.get_or_init(|| api))
    }

    fn load() -> Result<Self, libloading::Error> {
        // SAFETY: the library's initialisers have no preconditions, and each field has the type of
        // its symbol.
        unsafe {
            let library = Library::new(LIBRARY)?;
            Ok(Self {
                import_name: *library.get("gss_import_name")?,
                acquire_from: *library.get("gss_acquire_cred_from")?,
                init_context: *library.get("gss_init_sec_context")?,
                display_status: *library.get("gss_display_status")?,
                release_name: *library.get("gss_release_name")?,
                release_credential: *library.get("gss_release_cred")?,
                release_buffer: *library.get("gss_release_buffer")?,
                delete_context: *library.get("gss_delete_sec_context")?,
                open_krb5: *library.get("krb5_init_context")?,
                find_cache: *library.get("krb5_cc_resolve")?,
                destroy_cache: *library.get("krb5_cc_destroy")?,
                close_krb5: *library.get("krb5_free_context")?,
                _library: library,
            })
        }
    }

    /// Makes a call that is given the place for its minor status, and puts a failure into words.
    fn check(&self, call: impl FnOnce(*mut u32) -> u32) -> Result<u32, String> {
        let mut minor = 0;
        let (code, kind) = match (call(&mut minor), minor) {
            (major @ (COMPLETE | CONTINUE_NEEDED), _) => return Ok(major),
            (major, 0) => (major, GENERAL_CODE),
            (_, minor) => (minor, MECHANISM_CODE),
        };
        // SAFETY: every pointer is to a live local.
        let (_, text) = self.output(|out| unsafe {
            (self.display_status)(&mut 0, code, kind, null(), &mut 0, out)
        });
        Err(String::from_utf8_lossy(&text).into())
    }

    /// Makes a call that is given a buffer to fill.
    fn output<T>(&self, call: impl FnOnce(*mut Buffer) -> T) -> (T, Vec<u8>) {
        let mut buffer = Buffer(0, null());
        let outcome = call(&mut buffer);
        if buffer.1.is_null() {
            return (outcome, Vec::new());
        }
        // SAFETY: the library has allocated the buffer with this length.
        unsafe {
            let bytes = std::slice::from_raw_parts(buffer.1, buffer.0).to_vec();
            (self.release_buffer)(&mut 0, &mut buffer);
            (outcome, bytes)
        }
    }

    fn import(&self, name: &str, kind: &[u8], into: &mut Handle) -> Result<u32, String> {
        let (name, kind) =
            (Buffer(name.len(), name.as_ptr()), Counted(kind.len() as u32, kind.as_ptr()));
        // SAFETY: both inputs outlive the call.
        self.check(|minor| unsafe { (self.import_name)(minor, &name, &kind, into) })
    }
}

pub struct Step {
    /// For the server, unless it is empty.
    pub token: Vec<u8>,
    pub complete: bool,
}

pub struct Exchange {
    service: String,
    /// Without one, the process's default tickets are used.
    keytab: Option<Keytab>,
    /// The memory cache that holds this exchange's tickets, and no other's.
    cache: Option<CString>,
    server: Handle,
    client: Handle,
    credential: Handle,
    context: Handle,
}

// SAFETY: the library ties no handle to a thread, and `&mut self` keeps their use exclusive.
unsafe impl Send for Exchange {}

impl Exchange {
    pub fn new(service: String, keytab: Option<Keytab>) -> Self {
        let [server, client, credential, context] = [null_mut(); 4];
        Self { service, keytab, cache: None, server, client, credential, context }
    }

    /// Answers the server's token, which is empty at first. It may block.
    pub fn step(&mut self, challenge: &[u8]) -> Result<Step, String> {
        let api = Api::get()?;
        if self.server.is_null() {
            api.import(&self.service, SERVICE_NAME, &mut self.server)?;
            if let Some(keytab) = self.keytab.take() {
                self.log_in(api, &keytab)?;
            }
        }
        let input = Buffer(challenge.len(), challenge.as_ptr());
        let (credential, context, server) = (self.credential, &raw mut self.context, self.server);
        let (status, token) = api.output(|out| {
            // SAFETY: the handles are ours, and a null credential or context is allowed.
            #[rustfmt::skip]
            let call = |minor| unsafe {
                (api.init_context)(
                    minor, credential, context, server, null(), MUTUAL_FLAG, 0, null(), &input,
                    null(), out, null(), null(),
                )
            };
            api.check(call)
        });
        Ok(Step { token, complete: status? == COMPLETE })
    }

    fn log_in(&mut self, api: &Api, keytab: &Keytab) -> Result<u32, String> {
        api.import(&keytab.principal, PRINCIPAL_NAME, &mut self.client)?;
        let text = |bytes: Vec<u8>| CString::new(bytes).map_err(|error| error.to_string());
        let file = text([b"FILE:", keytab.file.as_os_str().as_bytes()].concat())?;
        let cache = self.cache.insert(text(format!("MEMORY:{}", uuid::Uuid::new_v4()).into())?);
        let entries =
            [[c"client_keytab", &file], [c"ccache", cache]].map(|pair| pair.map(|s| s.as_ptr()));
        let store = Counted(entries.len() as u32, entries.as_ptr());
        let (client, out) = (self.client, &raw mut self.credential);
        // SAFETY: the store and its strings outlive the call.
        api.check(|minor| unsafe {
            (api.acquire_from)(minor, client, 0, null(), INITIATE, &store, out, null(), null())
        })
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let Some(api) = API.get() else { return };
        let [mut krb5, mut cache] = [null_mut(); 2];
        // SAFETY: each release accepts a null handle, and none is used afterwards.
        unsafe {
            (api.delete_context)(&mut 0, &mut self.context, null());
            (api.release_credential)(&mut 0, &mut self.credential);
            (api.release_name)(&mut 0, &mut self.client);
            (api.release_name)(&mut 0, &mut self.server);
            // A memory cache lives until it is destroyed by name.
            if let Some(name) = &self.cache
                && (api.open_krb5)(&mut krb5) == 0
            {
                if (api.find_cache)(krb5, name.as_ptr(), &mut cache) == 0 {
                    (api.destroy_cache)(krb5, cache);
                }
                (api.close_krb5)(krb5);
            }
        }
    }
}
