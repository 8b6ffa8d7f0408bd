//! Serves a list of tools over MCP's streamable HTTP, with no session.
//!
//! It is a crate of its own for the sake of the build. rmcp is generic, so it is compiled wherever it is used, and in
//! proxyd it would be optimised at length although no proxied request passes through it.
#![forbid(unsafe_code)]
// Its items serve our own binaries, and may change in any release.
#![doc(hidden)]

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use http_body_util::Full;
use http_body_util::combinators::BoxBody;
use rmcp::model::{
    self, CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, Implementation, ListToolsResult,
    PaginatedRequestParams, ServerCapabilities, ServerConfig, ToolAnnotations,
};
use rmcp::service::RequestContext;
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::{StreamableHttpServerConfig, StreamableHttpService};
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::{Map, Value};

/// What one caller may use.
pub trait Tools: Send + Sync {
    /// The server's name and version.
    fn server(&self) -> (&'static str, &'static str);

    fn list(&self) -> Vec<Tool>;

    /// `None` if there is no such tool. A failure is a text for the caller.
    fn call(&self, name: &str, input: Value) -> Option<BoxFuture<'_, Result<Value, String>>>;
}

pub struct Tool {
    pub name: String,
    pub about: &'static str,
    pub input_schema: Map<String, Value>,
    pub output_schema: Map<String, Value>,
    pub is_read_only: bool,
}

#[derive(Clone)]
struct Handler(Arc<dyn Tools>);

/// The caller must have authenticated the request and checked its Origin, since no Host is refused here.
pub fn serve(
    tools: Arc<dyn Tools>,
    request: Request<Bytes>,
) -> BoxFuture<'static, Response<BoxBody<Bytes, Infallible>>> {
    let config = StreamableHttpServerConfig::default()
        .with_legacy_session_mode(false)
        .with_json_response(true)
        .disable_allowed_hosts();
    let handler = Handler(tools);
    let service = StreamableHttpService::new(
        move || Ok(handler.clone()),
        Arc::new(NeverSessionManager::default()),
        config,
    );
    Box::pin(async move { service.handle(request.map(Full::new)).await })
}

impl ServerHandler for Handler {
    fn get_info(&self) -> ServerConfig {
        let (name, version) = self.0.server();
        let capabilities = ServerCapabilities::builder().enable_tools().build();
        ServerConfig::new(capabilities).with_server_info(Implementation::new(name, version))
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        Ok(ListToolsResult::with_all_items(
            self.0.list().into_iter().map(described).collect(),
        ))
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let input = request.arguments.unwrap_or_default().into();
        let call = self
            .0
            .call(&request.name, input)
            .ok_or_else(|| ErrorData::invalid_params("no such tool", None))?;
        let result = match call.await {
            Ok(value) => CallToolResult::structured(value),
            // A failure goes as text alone, since clients check structured content against the tool's output schema.
            Err(text) => CallToolResult::error(vec![ContentBlock::text(text)]),
        };
        Ok(result.into())
    }
}

fn described(tool: Tool) -> model::Tool {
    model::Tool::new(tool.name, tool.about, Arc::new(tool.input_schema))
        .with_raw_output_schema(Arc::new(tool.output_schema))
        .with_annotations(ToolAnnotations::new().read_only(tool.is_read_only).open_world(false))
}
