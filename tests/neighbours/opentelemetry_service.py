"""A service that knows nothing of sketchd. Its exporters are set up only by its environment."""

from opentelemetry.exporter.otlp.proto.http.log_exporter import OTLPLogExporter
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.logs import SeverityNumber
from opentelemetry.sdk.logs import LoggerProvider
from opentelemetry.sdk.logs.export import BatchLogRecordProcessor
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace import SpanKind

traces, logs = TracerProvider(), LoggerProvider()
traces.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
logs.add_log_record_processor(BatchLogRecordProcessor(OTLPLogExporter()))
tracer, logger = traces.get_tracer("shop"), logs.get_logger("shop")

for number in range(900):
    route = {"http.route": f"/{number % 3}"}
    with tracer.start_as_current_span("GET", kind=SpanKind.SERVER, attributes=route):
        tracer.start_span("SELECT", kind=SpanKind.CLIENT).end()
        if number % 9:
            logger.emit(body="sold", severity_number=SeverityNumber.INFO)
        else:
            logger.emit(body="out of stock", severity_number=SeverityNumber.ERROR)
traces.shutdown()
logs.shutdown()
