"""Makes one generator both a plain method of Client and an awaitable method of AsyncClient.

At run time `route` is all there is. The protocols only tell a type checker what a call returns.
"""

from collections.abc import Callable, Coroutine, Iterable
from functools import wraps
from typing import (
    Any,
    Concatenate,
    ParamSpec,
    Protocol,
    Self,
    TypeAlias,
    TypedDict,
    TypeVar,
    Unpack,
    cast,
    overload,
)

from sketchcore.client.exchange import Steps
from sketchcore.core.answers import Estimate, Estimates
from sketchcore.core.base import Moment
from sketchcore.core.keys import Key, Keys
from sketchcore.groups.answers import Groups
from sketchcore.groups.filters import Where

P = ParamSpec("P")
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
Many_co = TypeVar("Many_co", covariant=True)
Each_co = TypeVar("Each_co", covariant=True)
Later: TypeAlias = Coroutine[Any, Any, T]


class Subset(TypedDict, total=False):
    """The site, span and groups that a read is about. `start` and `end` are `from` and `to`."""

    site: str | None
    last: float | None
    start: Moment | None
    end: Moment | None
    where: Where | None


class Blocking:
    """Marks a client whose methods return results."""


class Awaiting:
    """Marks a client whose methods return coroutines."""


class Route(Protocol[P, T_co]):
    @overload
    def __get__(self, client: None, owner: type, /) -> Self: ...
    @overload
    def __get__(self, client: Blocking, owner: type, /) -> Callable[P, T_co]: ...
    @overload
    def __get__(self, client: Awaiting, owner: type, /) -> Callable[P, Later[T_co]]: ...


def route(logic: Callable[Concatenate[Any, P], Steps[T]]) -> Route[P, T]:
    """Make a method that has its client run the generator's steps."""

    @wraps(logic)
    def method(client: Any, /, *args: P.args, **kwargs: P.kwargs) -> Any:
        return client._run(logic(client, *args, **kwargs))

    return cast("Route[P, T]", method)


class _Question(Protocol[P, T_co, Each_co]):
    @overload
    def __call__(self, *args: Any, by: str | Iterable[str], **options: Any) -> Each_co: ...
    @overload
    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T_co: ...


class QuestionRoute(Protocol[P, T]):
    """A route that also takes `by`, `limit`, `offset` and `order`, and then gives `Groups`."""

    @overload
    def __get__(self, client: None, owner: type, /) -> Self: ...
    @overload
    def __get__(self, client: Blocking, owner: type, /) -> _Question[P, T, Groups[T]]: ...
    @overload
    def __get__(
        self, client: Awaiting, owner: type, /
    ) -> _Question[P, Later[T], Later[Groups[T]]]: ...


def question_route(logic: Callable[Concatenate[Any, P], Steps[T]]) -> QuestionRoute[P, T]:
    return cast("QuestionRoute[P, T]", route(logic))


class _Query(Protocol[T_co, Many_co, Each_co]):
    @overload
    def __call__(
        self, name: str, items: Keys, *, by: str | Iterable[str], **options: Any
    ) -> Each_co: ...
    @overload
    def __call__(
        self, name: str, items: Key, *, estimator: str | None = None, **subset: Unpack[Subset]
    ) -> T_co: ...
    @overload
    def __call__(
        self, name: str, items: Keys, *, estimator: str | None = None, **subset: Unpack[Subset]
    ) -> Many_co: ...


class QueryRoute(Protocol):
    """The type of `query`. A ParamSpec cannot carry overloads, so they are spelt out."""

    @overload
    def __get__(self, client: None, owner: type, /) -> Self: ...
    @overload
    def __get__(
        self, client: Blocking, owner: type, /
    ) -> _Query[Estimate, Estimates, Groups[Any]]: ...
    @overload
    def __get__(
        self, client: Awaiting, owner: type, /
    ) -> _Query[Later[Estimate], Later[Estimates], Later[Groups[Any]]]: ...


def query_route(logic: Callable[..., Steps[Estimate | Estimates]]) -> QueryRoute:
    return cast(QueryRoute, route(logic))


class _MergedQuery(Protocol[T_co, Many_co, Each_co]):
    @overload
    def __call__(self, items: Keys, *, by: str | Iterable[str], **options: Any) -> Each_co: ...
    @overload
    def __call__(
        self, items: Key, *, estimator: str | None = None, **subset: Unpack[Subset]
    ) -> T_co: ...
    @overload
    def __call__(
        self, items: Keys, *, estimator: str | None = None, **subset: Unpack[Subset]
    ) -> Many_co: ...


class MergedQueryRoute(Protocol):
    """The type of `Merged.query`, which takes no name."""

    @overload
    def __get__(self, client: None, owner: type, /) -> Self: ...
    @overload
    def __get__(
        self, client: Blocking, owner: type, /
    ) -> _MergedQuery[Estimate, Estimates, Groups[Any]]: ...
    @overload
    def __get__(
        self, client: Awaiting, owner: type, /
    ) -> _MergedQuery[Later[Estimate], Later[Estimates], Later[Groups[Any]]]: ...


def merged_query_route(logic: Callable[..., Steps[Estimate | Estimates]]) -> MergedQueryRoute:
    return cast(MergedQueryRoute, route(logic))
